// Package etcmerge carries the local changes in a deployment's /etc over to a new deployment. It is
// a three-way merge of whole files: what differs between the old defaults and the local /etc is
// done again on top of the new defaults.
package etcmerge

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/parallel"
)

// Change is a path at which a deployment's /etc differs from its /usr/etc.
type Change struct {
	Path      string     // starts with /etc
	Local     inode.Info // zero when the path was removed
	OnlyOwner bool       // nothing but its owner differs
}

// Changes lists the local changes of the deployment at root, parents first. A removed folder is one
// change; of an added one, everything inside is listed too. Times and SELinux labels do not count.
func Changes(root string) ([]Change, error) { return compare(parallel.NewPool(), root, "/etc", true) }

func compare(pool *parallel.Pool, root, path string, mayHaveDefault bool) (changes []Change, err error) {
	localPath, defaultPath := filepath.Join(root, path), filepath.Join(root, "usr", path)
	local, err := inode.Read(localPath)
	var original inode.Info
	if mayHaveDefault && err == nil {
		original, err = inode.Read(defaultPath)
	}
	if err != nil {
		return nil, err
	}
	same := local.Mode == original.Mode && local.Target == original.Target && local.Xattrs.Own().Equal(original.Xattrs.Own())
	if same && local.Mode.IsRegular() {
		if same = local.Size == original.Size; same && local.Size > 0 {
			if same, err = filetree.SameContent(localPath, defaultPath); err != nil {
				return nil, err
			}
		}
	}
	if !same || !local.SameAccess(original.Meta) {
		changes = []Change{{path, local, same}}
	}
	if !local.Mode.IsDir() {
		return changes, nil
	}
	names, err := filetree.Names(localPath)
	if original.Mode.IsDir() && err == nil {
		var defaults []string
		defaults, err = filetree.Names(defaultPath)
		names = slices.Compact(slices.Sorted(slices.Values(append(names, defaults...))))
	}
	if err != nil {
		return nil, err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == durable.TempName })
	below, err := parallel.Map(context.Background(), pool, names, func(name string) ([]Change, error) {
		return compare(pool, root, path+"/"+name, original.Mode.IsDir())
	})
	return append(changes, slices.Concat(below...)...), err
}

// Snapshot holds a fingerprint of each local change, by path.
type Snapshot map[string]object.Checksum

// TakeSnapshot fingerprints the changes of the deployment at root.
func TakeSnapshot(root string, changes []Change) (Snapshot, error) {
	snapshot := Snapshot{}
	for _, c := range changes {
		hash := sha256.New()
		fmt.Fprintf(hash, "%d:%d %o %q %q\n", c.Local.UID, c.Local.GID, c.Local.Mode, c.Local.Target, c.Local.Xattrs.Own())
		if c.Local.Mode.IsRegular() {
			file, err := filetree.OpenRegular(filepath.Join(root, c.Path))
			if err != nil {
				return nil, err
			}
			_, err = io.Copy(hash, file)
			if err := errors.Join(err, file.Close()); err != nil {
				return nil, err
			}
		}
		snapshot[c.Path] = object.SumOf(hash)
	}
	return snapshot, nil
}
