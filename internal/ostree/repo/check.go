package repo

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/parallel"
)

// Damage is what Check has found.
type Damage struct {
	Checked int
	Corrupt map[object.ID]bool
	// Lacking lists, for each commit that is not whole, its objects that are corrupt or missing.
	Lacking map[object.Checksum][]object.ID
}

// Check reads every object, and follows every ref and each of the given commits.
func (r *Repo) Check(ctx context.Context, commits []object.Checksum) (Damage, error) {
	var mutex sync.Mutex
	damage := Damage{Corrupt: map[object.ID]bool{}, Lacking: map[object.Checksum][]object.ID{}}
	err := parallel.Each(ctx, parallel.NewPool(), prefixes[:], func(prefix string) error {
		return r.shelf().each(prefix, func(id object.ID) error {
			fault := r.shelf().verify(id)
			mutex.Lock()
			defer mutex.Unlock()
			if damage.Checked++; errors.Is(fault, fs.ErrPermission) {
				return fault // that says nothing about the object
			} else if fault != nil {
				damage.Corrupt[id] = true
			}
			return nil
		})
	})
	if err != nil {
		return damage, err
	}
	refs, err := r.Refs()
	// What is known to be incomplete, such as an unfinished pull, is no news unless a deployment needs it.
	others := slices.DeleteFunc(slices.Collect(maps.Values(refs)), r.IsPartial)
	for _, commit := range slices.Concat(commits, others) {
		if _, done := damage.Lacking[commit]; !done && err == nil {
			damage.Lacking[commit], err = r.Lacking(ctx, commit, damage.Corrupt)
		}
	}
	maps.DeleteFunc(damage.Lacking, func(_ object.Checksum, ids []object.ID) bool { return len(ids) == 0 })
	return damage, err
}

// Lacking lists the objects of a commit that are missing, or among those known to be corrupt.
func (r *Repo) Lacking(ctx context.Context, commit object.Checksum, corrupt map[object.ID]bool) (ids []object.ID, err error) {
	needed, err := r.reachable(ctx, []object.Checksum{commit}, func(object.Checksum, object.ID, error) error { return nil })
	for id := range needed {
		if id.Kind != object.KindCommitMeta && (corrupt[id] || !r.Has(id)) {
			ids = append(ids, id)
		}
	}
	return ids, err
}

// IsLinked reports whether the file at path is the object itself.
func (r *Repo) IsLinked(path string, file object.Checksum) bool {
	var a, b unix.Stat_t
	return unix.Lstat(path, &a) == nil && unix.Fstatat(int(r.objects), object.ID{Sum: file}.Path(), &b, unix.AT_SYMLINK_NOFOLLOW) == nil &&
		a.Dev == b.Dev && a.Ino == b.Ino
}

// CheckoutFile makes path a file of a checkout, in one rename.
func (r *Repo) CheckoutFile(file object.Checksum, path string) error {
	dir, err := inode.OpenDir(inode.WorkingDir, filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := filetree.RemoveAt(dir, durable.TempName); err != nil {
		return err
	}
	if err := (&checkout{repo: r, method: Link}).file(dir, object.FileEntry{Name: durable.TempName, Sum: file}); err != nil {
		return err
	}
	return unix.Renameat(int(dir), durable.TempName, int(dir), filepath.Base(path))
}
