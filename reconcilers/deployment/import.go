package deployment

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/selinux"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/gvariant"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/pass"
	"reconcile/internal/source/importer"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/progress"
	"reconcile/internal/sys/rootpath"
)

func (w work) importDirectory(ctx context.Context, dir string) error {
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		if resolved, err = filepath.Abs(resolved); err == nil && rootpath.Under(w.pass.Sysroot.Path, resolved) {
			return fmt.Errorf("%s: the sysroot lies inside the source %s; put it elsewhere", w.At("spec.source.directory"), dir)
		}
	}
	var hollow []string
	if defaults, _ := filetree.Names(filepath.Join(dir, "usr/etc")); len(defaults) == 0 {
		hollow = rootfs.Hollow // they would be emptied anyway, and may have /proc mounted on them
	}
	scan, err := importer.ScanDir(ctx, dir, hollow...)
	if err != nil {
		return w.sourceError(dir, err)
	}
	stamp := scan.Stamp()
	if sum := w.cached(stamp); !sum.IsZero() {
		return w.use(ctx, sum)
	}
	scan.Settle()
	folder, err := scan.Read(ctx)
	if err != nil {
		return w.sourceError(dir, err)
	}
	folder.RefusePointers = true
	indexPath := w.pass.Records.ImportIndex(w.Metadata.Name)
	index, _ := os.ReadFile(indexPath) // without it, every file is read
	folder.Recall(index, w.pass.Objects())
	commit, err := w.write(ctx, folder.Root)
	if err != nil {
		return w.sourceError(dir, err)
	}
	w.adopt(ctx, dir, stamp, commit, folder.Root, func() error { return durable.WriteFile(indexPath, folder.Index(), 0o600) })
	return nil
}

func (w work) importTarball(ctx context.Context, path string) error {
	scan, err := importer.ScanFile(path)
	if err != nil {
		return w.sourceError(path, err)
	}
	if sum := w.cached(scan.Stamp()); !sum.IsZero() {
		return w.use(ctx, sum)
	}
	scan.Settle()
	root, err := w.unpack(ctx, path)
	if after, _ := importer.ScanFile(path); after == nil || after.Stamp() != scan.Stamp() {
		err = importer.ErrChanged
	}
	var commit object.Commit
	if err == nil {
		commit, err = w.write(ctx, root)
	}
	if err != nil {
		return w.sourceError(path, err)
	}
	w.adopt(ctx, path, scan.Stamp(), commit, root, nil)
	return nil
}

func (w work) unpack(ctx context.Context, path string) (*tree.Node, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	keep, err := w.keeper(ctx)
	if err != nil {
		return nil, err
	}
	meter := progress.Start("reading "+filepath.Base(path), info.Size())
	defer meter.Stop()
	root := tree.NewDir(tree.PlainDir)
	return root, importer.Unpack(ctx, meter.Count(file), root, keep)
}

// keeper returns the place for the content of a stream, which can be read only once.
func (w work) keeper(ctx context.Context) (importer.Keeper, error) {
	if w.pass.Apply {
		store, err := w.pass.Store(ctx)
		return importer.KeepIn(store), err
	}
	spool, err := importer.NewSpool()
	if err != nil {
		return nil, err
	}
	w.pass.OnClose(spool.Close)
	return spool.Keep, nil
}

func (w work) sourceError(source string, err error) error {
	return fmt.Errorf("%s: %s: %w", w.At("spec.source"), source, err)
}

// cached returns the commit that the source gave when it last had this stamp, or zero.
func (w work) cached(stamp object.Checksum) object.Checksum {
	cache, _ := w.pass.Records.SourceCache(w.Metadata.Name).Load() // a damaged cache is an empty one
	if cache.Stamp != stamp || !w.pass.HasCommit(cache.Commit) {
		return object.Checksum{}
	}
	return cache.Commit
}

// shape makes a tree one that can be deployed, or says why it cannot be.
func shape(root *tree.Node, relabel bool) error {
	if err := rootfs.Reshape(root); err != nil {
		return err
	}
	_, err1 := rootfs.Inspect(root)
	policy, err2 := selinux.OfTree(root)
	if err := errors.Join(err1, err2); err != nil || !relabel {
		return err
	}
	return policy.LabelTree(root)
}

// write shapes an imported tree, writes it to the pass's store, and returns the commit to be.
func (w work) write(ctx context.Context, root *tree.Node) (commit object.Commit, err error) {
	if err := shape(root, true); err != nil {
		return commit, err
	}
	store, err := w.pass.Store(ctx)
	if err != nil {
		return commit, err
	}
	commit = object.Commit{Subject: "Import", Time: w.pass.CommitTime, Metadata: gvariant.Dict{}}
	commit.Root, err = root.Write(ctx, store)
	return commit, err
}

// known returns the first of the Line's earlier bases that picks accepts, or the zero Snapshot.
// The repository may lack some of its objects.
func (w work) known(picks func(pass.Snapshot) bool) pass.Snapshot {
	var sums []object.Checksum
	for _, d := range w.Generations {
		sums = append(sums, pass.OriginOf(d).Base)
	}
	for _, sum := range append(sums, w.lastFetched()) {
		if base, err := w.pass.Stored(sum); err == nil && picks(base) {
			return base
		}
	}
	return pass.Snapshot{}
}

// sameContent finds a base with the content of a commit to be. Timestamps make no new generation.
func (w work) sameContent(commit object.Commit) pass.Snapshot {
	return w.known(func(base pass.Snapshot) bool { return base.Root == commit.Root })
}

// adopt makes an imported tree the base.
func (w work) adopt(ctx context.Context, source string, stamp object.Checksum, commit object.Commit, root *tree.Node, saveIndex func() error) {
	var actions []pass.Action
	if w.Base = w.sameContent(commit); w.Base.Sum.IsZero() {
		w.Base = pass.Snapshot{Commit: commit, Tree: root}
		actions = []pass.Action{{Verb: pass.Import, Target: source}}
		if w.Head() != nil {
			actions[0].Reason = "its content has changed"
		}
	}
	w.do(ctx, func() error {
		// The stamp goes last: once it is saved, the source is not looked into again.
		if saveIndex != nil {
			if err := saveIndex(); err != nil {
				return err
			}
		}
		return w.store(ctx, stamp)
	}, actions...)
}

// store commits the base, unless it is a commit already, and remembers the stamp that gave it.
func (w work) store(ctx context.Context, stamp object.Checksum) (err error) {
	if w.Base.Sum.IsZero() {
		w.Base, err = w.pass.Commit(ctx, w.Base.Commit, w.Base.Tree)
	} else if !w.pass.HasCommit(w.Base.Sum) {
		err = w.pass.Publish(ctx, w.Base.Sum) // it was damaged, and its content has just been written again
	}
	if err != nil {
		return err
	}
	if err := w.pass.Sysroot.Repo.WriteRef(pass.SourceRef(w.Metadata.Name), w.Base.Sum); err != nil {
		return err
	}
	return w.pass.Records.SourceCache(w.Metadata.Name).Save(records.SourceCache{Stamp: stamp, Commit: w.Base.Sum, From: w.absoluteSource()})
}

// absoluteSource says where an import came from, so that `fsck --repair` can go back there.
func (w work) absoluteSource() records.Source {
	source := w.Spec.Source
	absolute := func(path v1.Path) string {
		if path == "" {
			return ""
		}
		abs, _ := filepath.Abs(string(path)) // it has just been read
		return abs
	}
	return records.Source{
		Directory: absolute(source.Directory), Tarball: absolute(source.Tarball),
		Image: source.Image, Platform: source.Platform, Manifest: absolute(v1.Path(w.At("").File)),
	}
}
