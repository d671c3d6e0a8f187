// Package etcmerge carries the local changes in a deployment's /etc over to a new deployment. It is
// a three-way merge of whole files: what differs between the old defaults and the local /etc is
// done again on top of the new defaults.
package etcmerge

import (
	"context"
	"crypto/sha256"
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

// Fingerprints sums up each of the changes of the deployment at root, by path.
func Fingerprints(root string, changes []Change) (map[string]object.Checksum, error) {
	all := map[string]object.Checksum{}
	for _, c := range changes {
		sum, err := fingerprint(filepath.Join(root, c.Path), c.Local)
		if err != nil {
			return nil, err
		}
		all[c.Path] = sum
	}
	return all, nil
}

// Fingerprint sums up one file, in a folder that only root can change.
func Fingerprint(path string) (object.Checksum, error) {
	info, err := inode.Read(path)
	if err != nil {
		return object.Checksum{}, err
	}
	return fingerprint(path, info)
}

func fingerprint(path string, info inode.Info) (object.Checksum, error) {
	hash := sha256.New()
	fmt.Fprintf(hash, "%d:%d %o %q %q\n", info.UID, info.GID, info.Mode, info.Target, info.Xattrs.Own())
	if !info.Mode.IsRegular() {
		return object.SumOf(hash), nil
	}
	file, err := filetree.OpenRegular(path)
	if err != nil {
		return object.Checksum{}, err
	}
	defer file.Close()
	_, err = io.Copy(hash, file)
	return object.SumOf(hash), err
}

// CopyOut copies one file or symlink of the deployment at root to a new path.
func CopyOut(root, name, to string) error { return filetree.Copy(filepath.Join(root, name), to) }
