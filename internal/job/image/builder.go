package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/boot/disk"
	"reconcile/internal/boot/guest"
	"reconcile/internal/boot/kernel"
	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
)

func largeTempDir() string { return cmp.Or(os.Getenv("TMPDIR"), "/var/tmp") }

// Builder makes the sysroot of a new disk.
type Builder struct {
	// Personalise changes what makes the system one machine. It may be nil.
	Personalise func(*guest.System)

	engine  pass.Engine
	desired *pass.Desired
	options pass.Options
}

// NewBuilder reads the manifests, and refuses any fault in them: a disk is of no use with a part missing.
func NewBuilder(ctx context.Context, engine pass.Engine, m pass.Manifests) (Builder, error) {
	desired, err := engine.Declare(ctx, m)
	if err != nil {
		return Builder{}, err
	}
	if len(v1.OfKind[*v1.Deployment](desired.Resources)) == 0 {
		return Builder{}, errors.New("the manifests have no Deployment for this node, so there would be nothing to boot")
	}
	if os.Geteuid() != 0 {
		return Builder{}, errors.New("making a disk takes root, to give files their owners; root in a container without privileges will do")
	}
	return Builder{engine: engine, desired: desired}, errors.Join(pass.Check(desired).Err(), disk.CheckTools())
}

// Fill overwrites a disk that exists.
func (b Builder) Fill(ctx context.Context, target disk.Disk) (*pass.Report, error) {
	return b.build(ctx, largeTempDir(), func(disk.Content, string) (disk.Disk, error) { return target, nil }, nil)
}

// build converges a sysroot in a private folder below parent, and writes it to the disk that open gives.
func (b Builder) build(ctx context.Context, parent string, open func(disk.Content, string) (disk.Disk, error), publish func(path string) error) (report *pass.Report, err error) {
	filesystem, err := b.filesystem(disk.NewFilesystem())
	if err != nil {
		return nil, err
	}
	if parent, err = filepath.Abs(parent); err != nil {
		return nil, err
	}
	work, err := os.MkdirTemp(parent, ".reconcile-image-")
	if err != nil {
		return nil, fmt.Errorf("cannot work in %s: %w", parent, errors.Unwrap(err))
	}
	defer func() { err = errors.Join(err, filetree.Remove(work)) }()
	root := filepath.Join(work, "sysroot")
	if report, err = b.install(ctx, root, filesystem, true); err != nil {
		return nil, err
	}
	content, err := disk.Measure(root)
	if err != nil {
		return nil, err
	}
	target, err := open(content, work)
	if err == nil {
		err = target.Write(ctx, content, filesystem)
	}
	if err == nil && publish != nil {
		err = publish(target.Path)
	}
	return report, err
}

var uuidPattern = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)

// filesystem gives the root filesystem the label or UUID by which a declared root= looks for it.
func (b Builder) filesystem(filesystem disk.Filesystem) (disk.Filesystem, error) {
	for _, d := range v1.OfKind[*v1.Deployment](b.desired.Resources) {
		root, _ := kernel.ParseArgs(strings.Join(d.Spec.KernelArgs, " ")).Value("root")
		switch kind, value, _ := strings.Cut(root, "="); {
		case kind == "LABEL" && len(value) <= 16:
			filesystem.Label = value
		case kind == "UUID" && uuidPattern.MatchString(value):
			filesystem.UUID = value
		case root != "" && !strings.HasPrefix(root, "/dev/") && root != "PARTLABEL=ostree-root":
			return filesystem, fmt.Errorf("%s: the new disk would not be found by root=%s; leave root= out to have it filled in, or use a LABEL of up to 16 bytes", d.At("spec.kernelArgs"), root)
		}
	}
	return filesystem, nil
}

// install converges an empty sysroot, and readies it for its first boot.
func (b Builder) install(ctx context.Context, root string, filesystem disk.Filesystem, freshVar bool) (*pass.Report, error) {
	if err := disk.PrepareBoot(root); err != nil {
		return nil, err
	}
	b.options.Apply, b.options.SeenAt, b.options.FirstArgs = true, "/", kernel.Args{"root=UUID=" + filesystem.UUID, "rw"}
	report, err := b.engine.Converge(ctx, b.desired, root, b.options)
	if err == nil {
		err = report.Err()
	}
	if err != nil {
		return nil, err
	}
	return report, EachGuest(root, func(s *sysroot.Sysroot, d *sysroot.Deployment, system *guest.System) (err error) {
		system.SetRootFilesystem(filesystem.UUID)
		if system.ForgetIdentity(); b.Personalise != nil {
			b.Personalise(system)
		}
		for _, name := range guest.VarIdentity {
			inVar := rootpath.Dir(s.Var(d.Stateroot))
			// A link to /etc/machine-id is as it should be.
			if state, _ := files.NewDisk(string(inVar), "/").Stat(name); state.Mode.IsRegular() && (freshVar || strings.Contains(name, "machine-id")) {
				err = errors.Join(err, os.Remove(string(inVar)+name))
			}
		}
		return err
	})
}

// EachGuest has every deployment of a sysroot personalised.
func EachGuest(root string, personalise func(*sysroot.Sysroot, *sysroot.Deployment, *guest.System) error) error {
	s, err := sysroot.Open(root)
	if err != nil {
		return err
	}
	defer s.Close()
	store, err := records.Open(root)
	for _, d := range s.Deployments {
		if resolved, _ := filepath.EvalSymlinks(d.Root); !rootpath.Under(resolved, root) {
			return fmt.Errorf("the deployment %s is missing, or lies outside the disk", d)
		}
		ledger, ledgerErr := files.OpenLedger(store.EtcLedger(d.ID()))
		system := &guest.System{Root: d.Root, Declared: ledger.Replaces}
		if err = errors.Join(err, ledgerErr); err == nil {
			err = errors.Join(personalise(s, d, system), system.Save())
		}
	}
	return err
}

// errRehearsed ends a build that was made only to see that it can be.
var errRehearsed = errors.New("rehearsed")

// Reinstall replaces all but /var, which is never moved or copied.
func (b Builder) Reinstall(ctx context.Context, target disk.Disk, old disk.Root) (report *pass.Report, err error) {
	if wanted, err := b.filesystem(old.Filesystem); err != nil || wanted != old.Filesystem {
		return nil, errors.Join(err, errors.New("the declared root= does not find the disk's present filesystem; change it, or reinstall with the parameter wipe=yes"))
	}
	// The old system goes only once the new one has been seen to build, and to fit.
	_, err = b.build(ctx, largeTempDir(), func(content disk.Content, _ string) (disk.Disk, error) {
		return target, cmp.Or(content.CheckFits(target.Size), errRehearsed)
	}, nil)
	if !errors.Is(err, errRehearsed) {
		return nil, err
	}
	err = old.Mounted(ctx, func(root string) error {
		b.options = pass.Options{FirstAccounts: accountsOf(root)}
		if err := sysroot.WipeAllButVar(root); err != nil {
			return err
		}
		report, err = b.install(ctx, root, old.Filesystem, false)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("%w\n/var is still on the disk; to start afresh without it, reinstall with the parameter wipe=yes", err)
	}
	return report, target.InstallGRUB(ctx, old.Filesystem)
}

// accountsOf returns the account numbers of each stateroot, as far as a sysroot can still tell them.
func accountsOf(root string) map[string]accounts.DB {
	all := map[string]accounts.DB{}
	err := EachGuest(root, func(_ *sysroot.Sysroot, d *sysroot.Deployment, _ *guest.System) error {
		db, err := accounts.Read(rootpath.Dir(d.Root).ReadFile)
		all[d.Stateroot] = all[d.Stateroot].Or(db)
		return err
	})
	if err != nil {
		slog.Warn("the old system's accounts cannot be read, so files in /var may have the wrong owners", "cause", err.Error())
	}
	return all
}
