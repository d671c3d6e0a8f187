package repo

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/filelock"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/leftover"
	"reconcile/internal/sys/parallel"
)

// resumeWithin is how long the objects of an unfinished pull are kept for the next attempt.
const resumeWithin = 7 * 24 * time.Hour

// Prune deletes the objects that no ref and none of the given commits lead to. As in libostree,
// a commit does not keep its parent.
func (r *Repo) Prune(ctx context.Context, keep []object.Checksum) error {
	if err := r.Lock(ctx, filelock.Exclusive); err != nil {
		return err
	}
	refs, err := r.Refs()
	if err != nil {
		return err
	}
	unfinished, err := r.unfinishedPulls()
	if err != nil {
		return err
	}
	roots := slices.Concat(keep, unfinished, slices.Collect(maps.Values(refs)))
	reachable, err := r.reachable(ctx, roots, func(commit object.Checksum, _ object.ID, err error) error {
		if errors.Is(err, fs.ErrNotExist) && !r.HasComplete(commit) {
			return nil
		}
		return fmt.Errorf("commit %s: %w", commit.Short(), err)
	})
	if err != nil {
		return err
	}
	var mutex sync.Mutex
	var commits, others []object.ID
	pool := parallel.NewPool()
	err = parallel.Each(ctx, pool, prefixes[:], func(prefix string) error {
		return r.shelf().each(prefix, func(id object.ID) error {
			if _, used := reachable[id]; !used {
				mutex.Lock()
				defer mutex.Unlock()
				if id.Kind == object.KindCommit {
					commits = append(commits, id)
				} else {
					others = append(others, id)
				}
			}
			return nil
		})
	})
	if err != nil {
		return err
	}
	r.Leftovers.Keep(func(item leftover.Item) bool { return !r.IsLeftByPrune(item) })
	if err := r.deleteAll(ctx, commits, others); err != nil {
		return err
	}
	r.Leftovers.RemoveEntries(r.path("state"), func(name string) bool {
		commit, isMarker := markedCommit(name)
		return isMarker && !r.Has(object.ID{Sum: commit, Kind: object.KindCommit})
	})
	return r.Lock(ctx, filelock.Shared)
}

// deleteAll notes the objects that stay among the Leftovers. A commit that outlived its objects would
// pass for complete, so commits go first, and for good; one that stays keeps its objects.
func (r *Repo) deleteAll(ctx context.Context, commits, others []object.ID) error {
	var staying []object.Checksum
	for _, id := range commits {
		if err := r.Delete(id); err != nil {
			r.Leftovers.Note(r.path("objects", id.Path()), err)
			staying = append(staying, id.Sum)
		} else if err := r.syncFolderOf(id); err != nil {
			return err
		}
	}
	kept, err := r.reachable(ctx, staying, func(object.Checksum, object.ID, error) error { return nil })
	if err != nil {
		return err
	}
	return parallel.Each(ctx, parallel.NewPool(), others, func(id object.ID) error {
		if _, isKept := kept[id]; isKept {
			return nil
		}
		if err := r.Delete(id); err != nil {
			r.Leftovers.Note(r.path("objects", id.Path()), err)
		}
		return nil
	})
}

// IsLeftByPrune reports whether a leftover is one that only Prune can tell to be still unneeded.
func (r *Repo) IsLeftByPrune(item leftover.Item) bool {
	return strings.HasPrefix(item.Path, r.path("objects")) || strings.HasPrefix(item.Path, r.path("state"))
}

// Delete removes one object.
func (r *Repo) Delete(id object.ID) error {
	if err := unix.Unlinkat(int(r.objects), id.Path(), 0); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("delete object %s: %w", id, err)
	}
	return nil
}

func markedCommit(name string) (object.Checksum, bool) {
	digits, isMarker := strings.CutSuffix(name, ".commitpartial")
	commit, err := object.ParseChecksum(digits)
	return commit, isMarker && err == nil
}

func (r *Repo) unfinishedPulls() ([]object.Checksum, error) {
	names, err := filetree.Names(r.path("state"))
	var commits []object.Checksum
	for _, name := range names {
		info, _ := inode.Read(r.path("state", name))
		if commit, isMarker := markedCommit(name); isMarker && time.Since(time.Unix(info.ModTime.Unix())) < resumeWithin {
			commits = append(commits, commit)
		}
	}
	return commits, err
}

// reachable finds the objects of the commits. unreadable decides about one that cannot be read.
func (r *Repo) reachable(ctx context.Context, commits []object.Checksum, unreadable func(commit object.Checksum, id object.ID, err error) error) (map[object.ID]struct{}, error) {
	var mutex sync.Mutex
	found := map[object.ID]struct{}{}
	isNew := func(sum object.Checksum, kind object.Kind) bool {
		before := len(found)
		found[object.ID{Sum: sum, Kind: kind}] = struct{}{}
		return len(found) > before
	}
	pool := parallel.NewPool()
	var visit func(commit object.Checksum, parent object.DirTree) error
	visit = func(commit object.Checksum, parent object.DirTree) error {
		var trees []object.Checksum
		mutex.Lock()
		for _, file := range parent.Files {
			isNew(file.Sum, object.KindFile)
		}
		for _, dir := range parent.Dirs {
			if isNew(dir.Meta, object.KindDirMeta); isNew(dir.Tree, object.KindDirTree) {
				trees = append(trees, dir.Tree)
			}
		}
		mutex.Unlock()
		return parallel.Each(ctx, pool, trees, func(sum object.Checksum) error {
			listing, err := r.listing(sum)
			if err != nil {
				return unreadable(commit, object.ID{Sum: sum, Kind: object.KindDirTree}, err)
			}
			return visit(commit, listing)
		})
	}
	for _, sum := range commits {
		if isNew(sum, object.KindCommitMeta); !isNew(sum, object.KindCommit) {
			continue
		}
		commit, err := object.ReadCommit(r, sum)
		if err == nil {
			err = visit(sum, object.DirTree{Dirs: []object.DirEntry{{Dir: commit.Root}}})
		} else {
			err = unreadable(sum, object.ID{Sum: sum, Kind: object.KindCommit}, err)
		}
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}
