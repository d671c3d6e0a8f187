package tree

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/parallel"
)

// Write stores what is new in the tree, in parallel, and returns the name of its root.
func (n *Node) Write(ctx context.Context, store object.Store) (object.Dir, error) {
	pool := parallel.NewPool()
	pending := map[*Node]struct{}{}
	var files []pendingFile
	err := n.eachLoaded(nil, func(file pendingFile) {
		if _, seen := pending[file.node]; !seen && file.node.sum.IsZero() {
			pending[file.node] = struct{}{}
			files = append(files, file)
		}
	})
	if err != nil {
		return object.Dir{}, err
	}
	err = parallel.Each(ctx, pool, files, func(file pendingFile) error {
		if err := file.node.writeFile(store); err != nil {
			return fmt.Errorf("%s: %w", file.at, err)
		}
		return nil
	})
	if err != nil {
		return object.Dir{}, err
	}
	return n.writeDir(ctx, pool, store)
}

type pendingFile struct {
	node *Node
	at   *place
}

// place is a path that is spelled out only for an error.
type place struct {
	parent *place
	name   string
	depth  int
}

func (p *place) String() string {
	if p == nil {
		return ""
	}
	return p.parent.String() + "/" + p.name
}

func (n *Node) eachLoaded(at *place, visit func(pendingFile)) error {
	depth := 0
	if at != nil {
		depth = at.depth + 1
	}
	if depth > object.MaxDepth {
		return object.ErrTooDeep
	}
	for name, child := range n.folder.entries {
		if child.IsDir() {
			if err := child.eachLoaded(&place{at, name, depth}, visit); err != nil {
				return err
			}
		} else if child.sum.IsZero() {
			visit(pendingFile{child, &place{at, name, depth}})
		}
	}
	return nil
}

func (n *Node) writeFile(store object.Store) error {
	content := io.NopCloser(nil)
	if n.header.Mode.IsRegular() {
		var err error
		if content, err = n.open(); err != nil {
			return err
		}
	}
	sum, err := store.WriteFile(*n.header, content)
	// Closing is where a source says that it changed while it was read.
	if err = errors.Join(err, content.Close()); err == nil {
		n.sum = sum
	}
	return err
}

func (n *Node) writeDir(ctx context.Context, pool *parallel.Pool, store object.Store) (dir object.Dir, err error) {
	dir = n.folder.stored
	if n.header != nil {
		if dir.Meta, err = store.WriteMetadata(object.KindDirMeta, object.EncodeMeta(n.header.Meta)); err != nil {
			return dir, err
		}
	}
	entries := n.folder.entries
	if entries == nil {
		return dir, nil
	}
	var listing object.DirTree
	var subfolders []string
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		if child := entries[name]; child.IsDir() {
			subfolders = append(subfolders, name)
		} else {
			listing.Files = append(listing.Files, object.FileEntry{Name: name, Sum: child.sum})
		}
	}
	listing.Dirs, err = parallel.Map(ctx, pool, subfolders, func(name string) (object.DirEntry, error) {
		sub, err := entries[name].writeDir(ctx, pool, store)
		return object.DirEntry{Name: name, Dir: sub}, err
	})
	if err == nil {
		dir.Tree, err = store.WriteMetadata(object.KindDirTree, listing.Encode())
	}
	return dir, err
}

// Difference is a path at which two trees differ. Old or New is nil where a tree lacks the path.
type Difference struct {
	Path     string
	Old, New *Node
}

// Diff lists how two trees differ, parents first. Their files must have been written. A folder that
// only one of them has is one difference.
func Diff(path string, before, after *Node) ([]Difference, error) {
	if !before.IsDir() || !after.IsDir() {
		if before != nil && after != nil && before.IsDir() == after.IsDir() && before.sum == after.sum {
			return nil, nil
		}
		return []Difference{{path, before, after}}, nil
	}
	untouched := func(n *Node) bool { return n.folder.entries == nil && n.header == nil }
	if untouched(before) && untouched(after) && before.folder.stored == after.folder.stored {
		return nil, nil
	}
	oldHeader, err1 := before.Header()
	newHeader, err2 := after.Header()
	oldNames, err3 := before.Names()
	newNames, err4 := after.Names()
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return nil, err
	}
	var differences []Difference
	if !oldHeader.SameAccess(newHeader.Meta) || !oldHeader.Xattrs.Equal(newHeader.Xattrs) {
		differences = append(differences, Difference{path, before, after})
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(append(oldNames, newNames...)))) {
		below, err := Diff(path+"/"+name, before.folder.entries[name], after.folder.entries[name])
		if err != nil {
			return nil, err
		}
		differences = append(differences, below...)
	}
	return differences, nil
}
