package sysroot

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/boot/kernel"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// Deviation is a path at which a deployment differs from its commit.
type Deviation struct {
	Path, How string
	want      *tree.Node // nil for a path that the commit lacks
	inBoot    string     // for a kernel's file: its source in the deployment
}

// ownPaths are the entries at the top of a deployment that are not the commit's.
var ownPaths = []string{"/etc", "/.ostree.cfs", "/.usr-ovl-upper", "/.usr-ovl-work"}

// Check compares a deployment, and its kernel in /boot, with its commit. /etc is the machine's own.
// The repository must have been checked: corrupt has the objects that failed.
func (s *Sysroot) Check(ctx context.Context, d *Deployment, corrupt map[object.ID]bool) ([]Deviation, error) {
	c := checker{sysroot: s, root: d.Root, corrupt: corrupt}
	root, err := tree.OfCommit(s.Repo, d.Commit)
	if err != nil {
		return nil, nil // there is nothing to compare with, which checking the repository has shown
	}
	if err := c.compare(ctx, "", root); err != nil {
		return nil, err
	}
	if found, err := kernel.Find(root); err == nil && d != s.Staged {
		for _, file := range found.Files {
			installed := filepath.Join("/boot", d.kernelDir(), file.Name)
			node, _ := root.Get(file.Source) // Find has just read it
			if header, err := node.Header(); err != nil || !hasContent(s.path(installed), header, node.Sum()) {
				c.found = append(c.found, Deviation{Path: installed, How: "it is missing, or differs from the commit's " + file.Source, want: node, inBoot: file.Source})
			}
		}
	}
	return c.found, nil
}

type checker struct {
	sysroot *Sysroot
	root    string
	corrupt map[object.ID]bool
	found   []Deviation
}

func (c *checker) compare(ctx context.Context, path string, want *tree.Node) error {
	r, onDisk := c.sysroot.Repo, c.root+path
	if want != nil && !want.IsDir() && r.IsLinked(onDisk, want.Sum()) && !c.corrupt[object.ID{Sum: want.Sum()}] {
		return nil
	}
	info, err := inode.Read(onDisk)
	if err := errors.Join(err, context.Cause(ctx)); err != nil {
		return err
	}
	header, headerErr := want.Header()
	if !want.IsDir() && (headerErr != nil || want != nil && c.corrupt[object.ID{Sum: want.Sum()}]) {
		header = object.Header{Meta: info.Meta, Target: info.Target, Size: info.Size} // the checksum will tell
	}
	expected, how := r.Mode.OnDisk(header.Meta), ""
	switch {
	case want == nil:
		how = "the commit has nothing there"
	case !info.Exists():
		how = "it is missing"
	case want.IsDir() != info.Mode.IsDir() || !want.IsDir() && (info.Target != header.Target || !hasContent(onDisk, header, want.Sum())):
		how = "it differs from the commit"
	case headerErr == nil && (!info.SameAccess(expected) || !info.Xattrs.Own().Equal(expected.Xattrs.Own())):
		how = "its owner, mode or attributes differ from the commit"
	}
	if how != "" {
		c.found = append(c.found, Deviation{Path: cmp.Or(path, "/"), How: how, want: want})
	}
	entries, unreadable := want.Entries()
	if !want.IsDir() || !info.Mode.IsDir() || unreadable != nil {
		return nil
	}
	names, err := filetree.Names(onDisk)
	for _, name := range slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(names, maps.Keys(entries))))) {
		isWhiteout := strings.HasPrefix(name, repo.WhiteoutPrefix) || entries[repo.WhiteoutPrefix+name] != nil
		if err == nil && !isWhiteout && !slices.Contains(ownPaths, path+"/"+name) {
			err = c.compare(ctx, path+"/"+name, entries[name])
		}
	}
	return err
}

// hasContent reports whether the file at path, given the header, has the checksum.
func hasContent(path string, header object.Header, sum object.Checksum) bool {
	got, err := storeFile(repo.NewPreview(nil), path, header)
	return err == nil && got == sum
}

func storeFile(store object.Store, path string, header object.Header) (object.Checksum, error) {
	if !header.Mode.IsRegular() {
		return store.WriteFile(header, nil)
	}
	file, err := filetree.OpenRegular(path)
	if err != nil {
		return object.Checksum{}, err
	}
	defer file.Close()
	return store.WriteFile(header, file)
}

// Salvage stores the files of a deployment that are intact where the repository lacks their objects.
func (s *Sysroot) Salvage(d *Deployment, store object.Store) {
	root, err := tree.OfCommit(s.Repo, d.Commit)
	if err != nil {
		return
	}
	// Whatever cannot be had here is left for the source to supply.
	_ = root.Walk("", func(path string, node *tree.Node) (*tree.Node, error) {
		if node.IsDir() || store.Has(object.ID{Sum: node.Sum()}) {
			return node, nil
		}
		for _, candidate := range []string{path, strings.TrimPrefix(path, "/usr")} { // /etc may still have the default
			info, _ := inode.Read(d.Root + candidate)
			header := object.Header{Meta: info.Meta, Target: info.Target}
			if info.Mode.IsRegular() {
				header.Size = info.Size
			}
			if hasContent(d.Root+candidate, header, node.Sum()) {
				_, _ = storeFile(store, d.Root+candidate, header)
			}
		}
		return node, nil
	})
}

// Repair makes a path of a deployment what its commit says, if the repository has that.
func (s *Sysroot) Repair(ctx context.Context, d *Deployment, deviation Deviation) (err error) {
	path, want := filepath.Join(d.Root, deviation.Path), deviation.want
	if want != nil && !want.IsDir() && !s.Repo.Has(object.ID{Sum: want.Sum()}) {
		return nil
	}
	if deviation.inBoot != "" {
		dest := s.path(deviation.Path)
		return errors.Join(os.MkdirAll(filepath.Dir(dest), 0o755), copyKernelFile(d, filepath.Join(d.Root, deviation.inBoot), dest))
	}
	if err := setImmutable(d.Root, false); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.protect(d)) }()
	info, err := inode.Read(path)
	if err == nil && (want == nil || want.IsDir() != info.Mode.IsDir()) {
		err = filetree.Remove(path)
	}
	switch {
	case err != nil || want == nil:
		return err
	case !want.IsDir():
		return s.Repo.CheckoutFile(want.Sum(), path)
	case !info.Mode.IsDir():
		return s.Repo.Checkout(ctx, want.StoredAs(), path, repo.Link)
	}
	header, err := want.Header()
	if err != nil {
		return err
	}
	return filetree.SetMeta(path, s.Repo.Mode.OnDisk(header.Meta))
}
