package ganeti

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
	"reconcile/internal/job/image"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/source/standin"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/subprocess"
)

// Install checks the variants' manifests, and writes an OS definition with them.
func Install(dir string, variants []Variant, parameters map[string]string) error {
	dir, err := filepath.Abs(dir)
	for i := range variants {
		variant := &variants[i]
		var absErr error
		variant.Path, absErr = filepath.Abs(variant.Path)
		content, loadErr := loader.Content([]string{variant.Path})
		// The copy is no git checkout, so an empty submodule can be told only here.
		var submodules standin.Submodules
		emptyErr := submodules.CheckLinks(variant.Path)
		for _, path := range content {
			variant.Content = append(variant.Content, string(path))
			emptyErr = cmp.Or(emptyErr, submodules.Check(string(path)))
		}
		err = errors.Join(err, absErr, loadErr, emptyErr)
	}
	if err != nil {
		return err
	}
	return Definition(dir).Install(variants, parameters)
}

// Script is one run of a script of an OS definition.
type Script struct {
	Definition Definition
	Env        Environment
}

func (g Script) firstDisk() (Instance, disk.Disk, error) {
	instance, err1 := g.Env.Instance()
	path, err2 := g.Env.Disk("0")
	if err := errors.Join(err1, err2); err != nil {
		return instance, disk.Disk{}, err
	}
	d, err := disk.Open(path)
	return instance, d, err
}

// Create makes the instance's first disk bootable.
func (g Script) Create(ctx context.Context, engine pass.Engine) error {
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
	builder, err := image.NewBuilder(ctx, engine, pass.Manifests{Paths: []string{variant}, Node: v1.Node{Name: instance.Name}, Vars: g.Env.Variables()})
	if err != nil {
		return err
	}
	builder.Personalise = func(system *guest.System) {
		system.SetName(instance.Name, "", instance.Address())
		system.SetNetwork(instance.NICs, instance.DNS)
	}
	var report *pass.Report
	if old != nil {
		report, err = builder.Reinstall(ctx, target, *old)
	} else {
		report, err = builder.Fill(ctx, target)
	}
	if err == nil && g.Env.Debug() {
		pass.Log(report)
	}
	return err
}

// Rename gives every generation on the disk the instance's new name and addresses.
func (g Script) Rename(ctx context.Context) error {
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
		return image.EachGuest(dir, func(_ *sysroot.Sysroot, d *sysroot.Deployment, system *guest.System) error {
			if g.Env.Debug() {
				slog.Info("renaming", "generation", d.String(), "name", instance.Name)
			}
			system.SetName(instance.Name, cmp.Or(g.Env["OLD_INSTANCE_NAME"], instance.Name), instance.Address())
			system.SetNetwork(instance.NICs, instance.DNS)
			return nil
		})
	})
}

func (g Script) streamedDisk(direction string) (disk.Disk, error) {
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
func (g Script) Export(ctx context.Context, to io.Writer) error {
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
func (g Script) Import(ctx context.Context, from io.Reader) error {
	target, err := g.streamedDisk("IMPORT")
	if err != nil {
		return err
	}
	return target.Restore(ctx, from)
}

// Verify checks the OS parameters.
func (g Script) Verify() error {
	_, err := g.Env.Parameters()
	return errors.Join(err, g.Definition.CheckParameters(g.Env))
}
