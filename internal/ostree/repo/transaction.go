package repo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filelock"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/parallel"
)

// scratchPrefix starts the name of every folder that we make in tmp/. libostree knows it for a
// staging folder of another boot: it never reuses one, and removes one that is not locked.
const scratchPrefix = "staging-reconcile-"

// Transaction stages new objects, which nobody else sees until Publish. It is an object.Store.
type Transaction struct {
	repo    *Repo
	staging shelf
	lock    *filelock.Lock
	space   *budget
	flusher flusher

	mutex   sync.Mutex
	staged  map[object.ID]struct{}
	folders [256]bool
}

// Begin starts a transaction. Close it when done.
func (r *Repo) Begin(ctx context.Context) (*Transaction, error) {
	if r.Mode != Bare && r.Mode != BareUser {
		return nil, fmt.Errorf("%s has mode %s; a sysroot needs a bare repository", r.Path, r.Mode)
	}
	if err := r.Lock(ctx, filelock.Shared); err != nil {
		return nil, err
	}
	space, err := r.newBudget()
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(r.path("tmp"), 0o755); err != nil {
		return nil, err
	}
	path, err := os.MkdirTemp(r.path("tmp"), scratchPrefix)
	if err != nil {
		return nil, err
	}
	t := &Transaction{repo: r, space: space, staging: shelf{path, -1, r.Mode}, staged: map[object.ID]struct{}{}}
	if t.lock, err = filelock.TryAcquire(path + "-lock"); err == nil {
		t.staging.dir, err = inode.OpenDir(inode.WorkingDir, path)
	}
	if err != nil {
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

// Close discards whatever was not published.
func (t *Transaction) Close() error {
	defer t.lock.Release()
	_ = t.flusher.wait() // a failure concerns only what is being discarded
	t.staging.dir.Close()
	return errors.Join(filetree.Remove(t.staging.path), durable.Remove(t.staging.path+"-lock"))
}

// ScratchDir makes a private folder on the repository's filesystem, which goes with the transaction.
func (t *Transaction) ScratchDir() (string, error) { return os.MkdirTemp(t.staging.path, "work-") }

func (t *Transaction) isStaged(id object.ID) bool {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	_, staged := t.staged[id]
	return staged
}

func (t *Transaction) shelfOf(id object.ID) shelf {
	if t.isStaged(id) {
		return t.staging
	}
	return t.repo.shelf()
}

// Has reports whether the object is staged or stored.
func (t *Transaction) Has(id object.ID) bool { return t.isStaged(id) || t.repo.Has(id) }

// ReadMetadata reads a staged or stored object.
func (t *Transaction) ReadMetadata(id object.ID) ([]byte, error) {
	return t.shelfOf(id).ReadMetadata(id)
}

// ReadHeader reads a staged or stored object.
func (t *Transaction) ReadHeader(file object.Checksum) (object.Header, error) {
	return t.shelfOf(object.ID{Sum: file}).ReadHeader(file)
}

// OpenContent reads a staged or stored object.
func (t *Transaction) OpenContent(file object.Checksum) (io.ReadCloser, error) {
	return t.shelfOf(object.ID{Sum: file}).OpenContent(file)
}

// stage has create make the object under the given name, unless it is there already.
func (t *Transaction) stage(id object.ID, create func(name string) error) error {
	if t.repo.Has(id) {
		return nil
	}
	if claimed, err := t.claim(id); !claimed {
		return err
	}
	name := id.Path()
	err := create(name)
	if err != nil {
		_ = unix.Unlinkat(int(t.staging.dir), name, 0) // it may never have been created
		t.mutex.Lock()
		defer t.mutex.Unlock()
		delete(t.staged, id)
	}
	return err
}

func (t *Transaction) claim(id object.ID) (bool, error) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if _, staged := t.staged[id]; staged {
		return false, nil
	}
	if folder := id.Sum[0]; !t.folders[folder] {
		if err := unix.Mkdirat(int(t.staging.dir), prefixes[folder], 0o755); err != nil && !errors.Is(err, unix.EEXIST) {
			return false, fmt.Errorf("create a folder in %s: %w", t.staging.path, err)
		}
		t.folders[folder] = true
	}
	t.staged[id] = struct{}{}
	return true, nil
}

// Publish moves the staged objects into the repository, durably. Content is on disk before it has
// its name, and a tree has all its names before its commit appears. No write may be under way.
func (t *Transaction) Publish(ctx context.Context) error {
	if len(t.staged) == 0 {
		return nil
	}
	var byFolder [256][]object.ID
	var holdsCommit [256]bool
	var commits []object.ID
	for id := range t.staged {
		if id.Kind == object.KindCommit {
			commits, holdsCommit[id.Sum[0]] = append(commits, id), true
		} else {
			byFolder[id.Sum[0]] = append(byFolder[id.Sum[0]], id)
		}
	}
	if err := errors.Join(t.flusher.wait(), durable.SyncFilesystem(t.staging.path)); err != nil {
		return err
	}
	for folder, ids := range byFolder {
		if err := context.Cause(ctx); err != nil {
			return err
		}
		if err := t.publishFolder(folder, ids, !holdsCommit[folder]); err != nil {
			return err
		}
	}
	if err := durable.SyncFilesystem(t.staging.path); err != nil {
		return err
	}
	for _, id := range commits {
		if err := t.publishFolder(int(id.Sum[0]), []object.ID{id}, false); err != nil {
			return err
		}
		if err := errors.Join(t.repo.syncFolderOf(id), durable.SyncDir(t.repo.path("objects"))); err != nil {
			return err
		}
	}
	t.staged = map[object.ID]struct{}{}
	return nil
}

func (r *Repo) syncFolderOf(id object.ID) error {
	return durable.SyncDir(r.path("objects", prefixes[id.Sum[0]]))
}

// publishFolder moves objects of one folder; if they are all it holds, the folder may move as one.
func (t *Transaction) publishFolder(folder int, ids []object.ID, whole bool) error {
	if len(ids) == 0 {
		return nil
	}
	move := func(name string) error {
		return unix.Renameat2(int(t.staging.dir), name, int(t.repo.objects), name, unix.RENAME_NOREPLACE)
	}
	if whole && move(prefixes[folder]) == nil {
		t.folders[folder] = false
	} else if err := unix.Mkdirat(int(t.repo.objects), prefixes[folder], 0o755); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("create a folder in %s: %w", t.repo.path("objects"), err)
	}
	for _, id := range ids {
		if t.folders[folder] {
			if err := move(id.Path()); err != nil && !errors.Is(err, unix.EEXIST) {
				return fmt.Errorf("store object %s: %w", id, err)
			}
		}
		delete(t.staged, id)
	}
	return nil
}

// Salvage takes over the intact objects of transactions that were killed, so that they need not be
// fetched again. What it cannot take is fetched again after all.
func (t *Transaction) Salvage(ctx context.Context) {
	t.repo.eachAbandoned(func(path string) {
		dir, err := inode.OpenDir(inode.WorkingDir, path)
		if err != nil {
			return // only its lock file was left
		}
		defer dir.Close()
		old := shelf{path, dir, t.repo.Mode}
		_ = parallel.Each(ctx, parallel.NewPool(), prefixes[:], func(prefix string) error {
			return old.each(prefix, func(id object.ID) error {
				if id.Kind != object.KindCommit && old.verify(id) == nil {
					_ = t.stage(id, func(name string) error { return unix.Renameat(int(dir), name, int(t.staging.dir), name) })
				}
				return nil
			})
		})
	})
}

// RemoveAbandoned deletes what killed transactions of ours left behind.
func (r *Repo) RemoveAbandoned() {
	r.eachAbandoned(func(path string) {
		r.Leftovers.Remove(path)
		r.Leftovers.Remove(path + "-lock")
	})
}

func (r *Repo) eachAbandoned(visit func(path string)) {
	names, err := filetree.Names(r.path("tmp"))
	if err != nil {
		r.Leftovers.Note(r.path("tmp"), err)
	}
	visited := map[string]bool{}
	for _, name := range names {
		path := filepath.Join(r.Path, "tmp", strings.TrimSuffix(name, "-lock"))
		if !strings.HasPrefix(name, scratchPrefix) || visited[path] {
			continue
		}
		visited[path] = true
		lock, err := filelock.TryAcquire(path + "-lock")
		if err != nil {
			r.Leftovers.Note(path+"-lock", err)
		}
		if lock != nil {
			visit(path)
			lock.Release()
		}
	}
}
