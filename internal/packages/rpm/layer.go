package rpm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/packages/sandbox"
	"reconcile/internal/source/importer"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
	"reconcile/internal/sys/subprocess"
)

// Layer installs RPMs on trees.
type Layer struct {
	Repo        *repo.Repo
	Transaction *repo.Transaction
	Files       []File
	Time        time.Time // what the database gives as the time of installation
}

// Install installs the files on a tree in OSTree's shape whose objects are published, offline.
// rpm sees the tree through overlayfs, on top of hard links, so only what it changes is copied.
func (l Layer) Install(ctx context.Context, root *tree.Node) error {
	program, err := Tool.Find()
	if err != nil {
		return err
	}
	if l.Repo.Mode != repo.Bare {
		return errors.New("installing packages takes root, and a sysroot that root has made")
	}
	scratch, err := l.Transaction.ScratchDir()
	if err != nil {
		return err
	}
	at := func(name string) string { return filepath.Join(scratch, name) }
	spec := sandbox.Spec{Root: at("root"), Lower: at("lower"), Upper: at("upper"), Work: at("work"), Sealed: true}
	// Packages expect the defaults in /etc.
	if err := root.Move("/usr/etc", "/etc"); err != nil {
		return err
	}
	if err := l.prepare(ctx, root, spec); err != nil {
		return err
	}
	if err := os.WriteFile(at(".rpmmacros"), []byte(Macros), 0o644); err != nil {
		return err
	}
	// The files were checked when they were declared, or by dnf, and the tree need not know their keys.
	args := []string{program, "--root", spec.Root, "--upgrade", "--nosignature", "--noplugins"}
	for i, file := range l.Files {
		// A copy of our own cannot change after its check, nor have a name that rpm takes for a glob.
		args = append(args, at(strconv.Itoa(i)+".rpm"))
		if err := file.CopyTo(args[len(args)-1]); err != nil {
			return err
		}
	}
	var output bytes.Buffer
	cmd := installer.Command(spec, args...)
	cmd.Stderr = &output
	cmd.Env = []string{"LC_ALL=C", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "HOME=" + scratch, fmt.Sprint("SOURCE_DATE_EPOCH=", l.Time.Unix())}
	if _, err := subprocess.RunAs(ctx, "rpm", cmd); err != nil {
		return err
	}
	if err := CheckOutput(output.String()); err != nil {
		return err
	}
	return readBack(ctx, spec.Upper, root)
}

func (l Layer) prepare(ctx context.Context, root *tree.Node, spec sandbox.Spec) error {
	lower, err := root.Write(ctx, l.Transaction)
	if err != nil {
		return err
	}
	top, err := root.Header()
	if err != nil {
		return err
	}
	if err := l.Transaction.Publish(ctx); err != nil {
		return err
	}
	if err := l.Repo.Checkout(ctx, lower, spec.Lower, repo.Link); err != nil {
		return err
	}
	// The top of the upper folder stands for the top of the tree.
	return errors.Join(os.Mkdir(spec.Root, 0o700), os.Mkdir(spec.Work, 0o700), os.Mkdir(spec.Upper, 0o700), filetree.SetMeta(spec.Upper, top.Meta))
}

var installer = sandbox.Register("rpm", func(spec sandbox.Spec, args []string) error {
	root := rootpath.Dir(spec.Root)
	if err := GatherDatabase(root); err != nil {
		return err
	}
	dir, err := root.Join(DatabaseDir)
	if err != nil {
		return err
	}
	before := backend(dir)
	if err := sandbox.Exec(args...); err != nil {
		return err
	}
	if after := backend(dir); before != "" && after != before {
		return fmt.Errorf("the tree's rpm database is %s, and this machine's rpm writes %s; layer packages on a machine with the tree's own rpm", before, after)
	}
	return SettleDatabase(root)
})

func readBack(ctx context.Context, upper string, root *tree.Node) error {
	// What scriptlets leave in these is gone at the next boot anyway.
	for _, name := range rootfs.Hollow {
		if err := filetree.Remove(filepath.Join(upper, name)); err != nil {
			return err
		}
	}
	scan, err := importer.ScanDir(ctx, upper)
	if err != nil {
		return err
	}
	layer, err := scan.ReadUpperDir(ctx)
	if err != nil {
		return err
	}
	if err := importer.Lay(layer.Root, root); err != nil {
		return err
	}
	if stray, err := root.Get("/usr/etc"); err != nil || stray != nil {
		return errors.Join(err, errors.New("a package installs files in /usr/etc, which OSTree keeps for the defaults of /etc"))
	}
	return root.Move("/etc", "/usr/etc")
}
