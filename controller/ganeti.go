package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"strconv"

	"reconcile/api/loader"
	v1 "reconcile/api/v1"
	"reconcile/internal/boot/disk"
	"reconcile/internal/boot/guest"
	"reconcile/internal/config/accounts"
	"reconcile/internal/job/ganeti"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
	"reconcile/internal/sys/subprocess"
	"reconcile/reconcilers"
)

// InstallGaneti checks the variants' manifests, and writes an OS definition with them.
func InstallGaneti(dir string, variants []ganeti.Variant, parameters map[string]string) error {
	dir, err := filepath.Abs(dir)
	for i := range variants {
		variant := &variants[i]
		var absErr error
		variant.Path, absErr = filepath.Abs(variant.Path)
		content, loadErr := loader.Content([]string{variant.Path})
		for _, path := range content {
			variant.Content = append(variant.Content, string(path))
		}
		err = errors.Join(err, absErr, loadErr)
	}
	if err != nil {
		return err
	}
	return ganeti.Definition(dir).Install(variants, parameters)
}

// Ganeti is one run of a script of an OS definition.
type Ganeti struct {
	Definition ganeti.Definition
	Env        ganeti.Environment
}

func (g Ganeti) firstDisk() (ganeti.Instance, disk.Disk, error) {
	instance, err1 := g.Env.Instance()
	path, err2 := g.Env.Disk("0")
	if err := errors.Join(err1, err2); err != nil {
		return instance, disk.Disk{}, err
	}
	d, err := disk.Open(path)
	return instance, d, err
}

// Create makes the instance's first disk bootable.
func (g Ganeti) Create(ctx context.Context) error {
	instance, target, err := g.firstDisk()
	if err != nil {
		return err
	}
	var old *disk.Root
	if g.Env["INSTANCE_REINSTALL"] == "1" && !instance.Wipe {
		if old, err = target.FindRoot(); err == nil && old != nil {
			err = subprocess.EnterPrivateMounts()
		}
	}
	variant, variantErr := g.Definition.VariantDir(g.Env["OS_VARIANT"])
	if err := errors.Join(err, variantErr); err != nil {
		return err
	}
	desired, err := declareWhole(ctx, Manifests{Paths: []string{variant}, Node: v1.Node{Name: instance.Name}, Vars: g.Env.Variables()})
	if err != nil {
		return err
	}
	b := builder{desired: desired, personalise: func(system *guest.System) {
		system.SetName(instance.Name, "", instance.Address())
		system.SetNetwork(instance.NICs, instance.DNS)
	}}
	var report *Report
	if old != nil {
		report, err = b.reinstall(ctx, target, *old)
	} else {
		report, err = b.build(ctx, largeTempDir(), func(disk.Content, string) (disk.Disk, error) { return target, nil }, nil)
	}
	if err == nil && g.Env.Debug() {
		logReport(report)
	}
	return err
}

// errRehearsed ends a build that was made only to see that it can be.
var errRehearsed = errors.New("rehearsed")

// reinstall replaces all but /var, which is never moved or copied.
func (b builder) reinstall(ctx context.Context, target disk.Disk, old disk.Root) (report *Report, err error) {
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
		b.options = reconcilers.Options{FirstAccounts: accountsOf(root)}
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
	err := eachGuest(root, func(_ *sysroot.Sysroot, d *sysroot.Deployment, _ *guest.System) error {
		db, err := accounts.Read(rootpath.Dir(d.Root).ReadFile)
		all[d.Stateroot] = all[d.Stateroot].Or(db)
		return err
	})
	if err != nil {
		slog.Warn("the old system's accounts cannot be read, so files in /var may have the wrong owners", "cause", err.Error())
	}
	return all
}

// Rename gives every generation on the disk the instance's new name and addresses.
func (g Ganeti) Rename(ctx context.Context) error {
	instance, target, err := g.firstDisk()
	if err != nil {
		return err
	}
	root, err := target.FindRoot()
	if err == nil && root == nil {
		err = fmt.Errorf("%s was not made by this OS definition, so the name inside it stays as it is", target.Path)
	}
	if err == nil {
		err = subprocess.EnterPrivateMounts()
	}
	if err != nil {
		return err
	}
	return root.Mounted(ctx, func(dir string) error {
		return eachGuest(dir, func(_ *sysroot.Sysroot, d *sysroot.Deployment, system *guest.System) error {
			if g.Env.Debug() {
				slog.Info("renaming", "generation", d.String(), "name", instance.Name)
			}
			system.SetName(instance.Name, cmp.Or(g.Env["OLD_INSTANCE_NAME"], instance.Name), instance.Address())
			system.SetNetwork(instance.NICs, instance.DNS)
			return nil
		})
	})
}

func (g Ganeti) streamedDisk(direction string) (disk.Disk, error) {
	path, err := g.Env.StreamedDisk(direction)
	if err != nil {
		return disk.Disk{}, err
	}
	d, err := disk.Open(path)
	if g.Env.Debug() && err == nil {
		slog.Info("streaming a disk", "path", d.Path, "bytes", d.Size)
	}
	return d, err
}

// Export writes a dump of a disk, after telling its size to the descriptor in EXP_SIZE_FD, if that is set.
func (g Ganeti) Export(ctx context.Context, to io.Writer) error {
	source, err := g.streamedDisk("EXPORT")
	if err != nil {
		return err
	}
	if text := g.Env["EXP_SIZE_FD"]; text != "" {
		fd, err := strconv.ParseUint(text, 10, 31)
		if err != nil || fd == 1 {
			return fmt.Errorf("EXP_SIZE_FD is %q, which is no descriptor for the size", text)
		}
		size, err := source.DumpSize(ctx)
		if err == nil {
			_, err = fmt.Fprintln(inode.FD(fd), size)
		}
		if err != nil {
			return fmt.Errorf("report the size to descriptor %d: %w", fd, err)
		}
	}
	return source.Dump(ctx, to)
}

// Import fills a disk from a dump.
func (g Ganeti) Import(ctx context.Context, from io.Reader) error {
	target, err := g.streamedDisk("IMPORT")
	if err != nil {
		return err
	}
	return target.Restore(ctx, from)
}

// Verify checks the OS parameters.
func (g Ganeti) Verify() error {
	_, err := g.Env.Parameters()
	return errors.Join(err, g.Definition.CheckParameters(g.Env))
}
