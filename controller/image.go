package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/boot/disk"
	"reconcile/internal/boot/guest"
	"reconcile/internal/boot/kernel"
	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
	"reconcile/internal/sys/subprocess"
	"reconcile/reconcilers"
)

// Image makes a machine's first disk from the manifests that will run it.
type Image struct {
	Manifests
	Output string
	Size   int64 // 0 chooses one
	QCOW2  bool
	// Force allows a block device that holds data to be overwritten.
	Force bool
}

var qemuImg = subprocess.Tool{Names: []string{"qemu-img"}, Package: "qemu-utils (qemu-img)"}

// Write writes the image. A file appears whole or not at all.
func (i Image) Write(ctx context.Context) (*Report, error) {
	desired, err := declareWhole(ctx, i.Manifests)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(i.Output); err == nil && !info.Mode().IsRegular() {
		device, err := i.openDevice()
		if err != nil {
			return nil, err
		}
		return builder{desired: desired}.build(ctx, largeTempDir(), func(disk.Content, string) (disk.Disk, error) { return device, nil }, nil)
	}
	if _, err := qemuImg.Find(); err != nil && i.QCOW2 {
		return nil, err
	}
	if resolved, err := filepath.EvalSymlinks(i.Output); err == nil {
		i.Output = resolved
	}
	create := func(content disk.Content, work string) (disk.Disk, error) {
		file := disk.Disk{Path: filepath.Join(work, "disk.raw"), Size: cmp.Or(i.Size/512*512, content.RoomySize())}
		// Only its owner may read it, since it holds all of the machine's secrets.
		return file, errors.Join(os.WriteFile(file.Path, nil, 0o600), os.Truncate(file.Path, file.Size))
	}
	return builder{desired: desired}.build(ctx, filepath.Dir(i.Output), create, func(raw string) error { return i.publish(ctx, raw) })
}

func (i Image) openDevice() (disk.Disk, error) {
	device, err := disk.Open(i.Output)
	switch {
	case err != nil:
		return device, err
	case i.QCOW2 || i.Size > device.Size:
		return device, fmt.Errorf("%s is a block device of %d bytes; it takes a raw image of at most that size", i.Output, device.Size)
	}
	if holds, err := device.HoldsData(); err != nil || holds && !i.Force {
		return device, cmp.Or(err, fmt.Errorf("%s holds data; to overwrite it, add --force", i.Output))
	}
	if i.Size != 0 {
		return device, errors.New("an image on a block device fills it; leave --size out")
	}
	return device, nil
}

func (i Image) publish(ctx context.Context, raw string) error {
	if i.QCOW2 {
		converted := raw + ".qcow2"
		if _, err := qemuImg.Run(ctx, "convert", "-t", "writeback", "-f", "raw", "-O", "qcow2", raw, converted); err != nil {
			return err
		}
		if raw = converted; os.Chmod(raw, 0o600) != nil {
			return fmt.Errorf("cannot restrict access to %s", i.Output)
		}
	}
	return durable.Rename(raw, i.Output)
}

func largeTempDir() string { return cmp.Or(os.Getenv("TMPDIR"), "/var/tmp") }

// declareWhole is Declare for a disk, which is of no use with a part missing.
func declareWhole(ctx context.Context, m Manifests) (*reconcilers.Desired, error) {
	desired, err := Declare(ctx, m)
	if err != nil {
		return nil, err
	}
	if len(v1.OfKind[*v1.Deployment](desired.Resources)) == 0 {
		return nil, errors.New("the manifests have no Deployment for this node, so there would be nothing to boot")
	}
	if os.Geteuid() != 0 {
		return nil, errors.New("making a disk takes root, to give files their owners; root in a container without privileges will do")
	}
	return desired, errors.Join(Check(desired).Err(), disk.CheckTools())
}

// builder makes the sysroot of a new disk.
type builder struct {
	desired     *reconcilers.Desired
	options     reconcilers.Options
	personalise func(*guest.System) // may be nil
}

// build converges a sysroot in a private folder below parent, and writes it to the disk that open gives.
func (b builder) build(ctx context.Context, parent string, open func(disk.Content, string) (disk.Disk, error), publish func(path string) error) (report *Report, err error) {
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
func (b builder) filesystem(filesystem disk.Filesystem) (disk.Filesystem, error) {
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
func (b builder) install(ctx context.Context, root string, filesystem disk.Filesystem, freshVar bool) (*Report, error) {
	if err := disk.PrepareBoot(root); err != nil {
		return nil, err
	}
	b.options.Apply, b.options.SeenAt, b.options.FirstArgs = true, "/", kernel.Args{"root=UUID=" + filesystem.UUID, "rw"}
	report, err := Converge(ctx, b.desired, root, b.options)
	if err == nil {
		err = report.Err()
	}
	if err != nil {
		return nil, err
	}
	return report, eachGuest(root, func(s *sysroot.Sysroot, d *sysroot.Deployment, system *guest.System) (err error) {
		system.SetRootFilesystem(filesystem.UUID)
		if system.ForgetIdentity(); b.personalise != nil {
			b.personalise(system)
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

// eachGuest has every deployment of a sysroot personalised.
func eachGuest(root string, personalise func(*sysroot.Sysroot, *sysroot.Deployment, *guest.System) error) error {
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
