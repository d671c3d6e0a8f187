// Package tree edits the content of a commit in memory. A tree reads from the repository only the
// folders that are visited, and writes only what was changed.
package tree

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"slices"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/inode"
)

// Opener opens the content of a regular file, as often as it is asked.
type Opener func() (io.ReadCloser, error)

// Node is a file, a symlink or a folder. Files never change, so one may stand in several places.
type Node struct {
	store  object.Reader
	header *object.Header  // nil until read from the store
	sum    object.Checksum // of a file; zero until it is written
	open   Opener          // nil when the content is in the store
	folder *folder
}

type folder struct {
	stored  object.Dir       // valid for what has not been loaded
	entries map[string]*Node // nil until loaded
}

// Stored returns the root of a tree that is in the store.
func Stored(store object.Reader, root object.Dir) *Node {
	return &Node{store: store, folder: &folder{stored: root}}
}

// OfCommit returns the root of a commit's tree.
func OfCommit(store object.Reader, sum object.Checksum) (*Node, error) {
	commit, err := object.ReadCommit(store, sum)
	if err != nil {
		return nil, err
	}
	return Stored(store, commit.Root), nil
}

// StoredFile returns a file or symlink that is in the store.
func StoredFile(store object.Reader, sum object.Checksum) *Node { return &Node{store: store, sum: sum} }

// NewDir returns an empty folder.
func NewDir(meta inode.Meta) *Node {
	return &Node{header: &object.Header{Meta: meta}, folder: &folder{entries: map[string]*Node{}}}
}

// PlainDir is a folder that belongs to root and that anybody may read.
var PlainDir = inode.Meta{Mode: inode.Directory | 0o755}

// PlainFile is a file that belongs to root and that anybody may read.
var PlainFile = inode.Meta{Mode: inode.Regular | 0o644}

// NewFile returns a file or symlink whose content is read when the tree is written.
func NewFile(header object.Header, open Opener) *Node { return &Node{header: &header, open: open} }

// NewText returns a regular file that holds data.
func NewText(meta inode.Meta, data []byte) *Node {
	return NewFile(object.Header{Meta: meta, Size: int64(len(data))}, func() (io.ReadCloser, error) {
		return io.NopCloser(bytes.NewReader(data)), nil
	})
}

// NewSymlink returns a symlink that belongs to root.
func NewSymlink(target string) *Node {
	return NewFile(object.Header{Meta: inode.Meta{Mode: inode.Symlink | 0o777}, Target: target}, nil)
}

// IsDir reports whether the node is a folder. It is false for nil, which stands for a missing node.
func (n *Node) IsDir() bool { return n != nil && n.folder != nil }

// Sum returns the checksum of a file, which is zero until the file has been written.
func (n *Node) Sum() object.Checksum { return n.sum }

// AssumeSum spares Write from reading a file that the store is known to have under this checksum.
func (n *Node) AssumeSum(sum object.Checksum) { n.sum = sum }

// Header returns the node's owner, mode, attributes, size and target. For nil it is zero.
func (n *Node) Header() (header object.Header, err error) {
	switch {
	case n == nil:
		return header, nil
	case n.header != nil:
		return *n.header, nil
	case n.IsDir():
		header.Meta, err = object.ReadDirMeta(n.store, n.folder.stored.Meta)
	default:
		header, err = n.store.ReadHeader(n.sum)
	}
	if err == nil {
		n.header = &header
	}
	return header, err
}

// WithMeta returns the node with another owner, mode and attributes. A folder is changed in place.
func (n *Node) WithMeta(meta inode.Meta) (*Node, error) {
	header, err := n.Header()
	if err != nil || header.SameAccess(meta) && header.Xattrs.Equal(meta.Xattrs) {
		return n, err
	}
	if header.Meta = meta; n.IsDir() {
		n.header = &header
		return n, nil
	}
	return NewFile(header, n.Open), nil
}

// Open opens the content of a regular file.
func (n *Node) Open() (io.ReadCloser, error) {
	if n.open != nil {
		return n.open()
	}
	return n.store.OpenContent(n.sum)
}

// Entries returns a folder's entries by name. Changing the map changes the folder.
func (n *Node) Entries() (map[string]*Node, error) {
	if !n.IsDir() {
		return nil, nil
	}
	if n.folder.entries == nil {
		listing, err := object.ReadDirTree(n.store, n.folder.stored.Tree)
		if err != nil {
			return nil, err
		}
		entries := make(map[string]*Node, len(listing.Files)+len(listing.Dirs))
		for _, file := range listing.Files {
			entries[file.Name] = StoredFile(n.store, file.Sum)
		}
		for _, dir := range listing.Dirs {
			entries[dir.Name] = Stored(n.store, dir.Dir)
		}
		n.folder.entries = entries
	}
	return n.folder.entries, nil
}

// Names returns the sorted names in a folder; anything else has none.
func (n *Node) Names() ([]string, error) {
	entries, err := n.Entries()
	return slices.Sorted(maps.Keys(entries)), err
}

// Clone returns a tree that can be changed without changing n.
func (n *Node) Clone() *Node {
	if !n.IsDir() {
		return n
	}
	clone := &Node{store: n.store, header: n.header, folder: &folder{stored: n.folder.stored}}
	if n.folder.entries != nil {
		clone.folder.entries = make(map[string]*Node, len(n.folder.entries))
		for name, child := range n.folder.entries {
			clone.folder.entries[name] = child.Clone()
		}
	}
	return clone
}

// Walk calls visit for everything below n, parents first and in the order of names, with paths that
// start with prefix. What visit returns takes the place of the node.
func (n *Node) Walk(prefix string, visit func(path string, node *Node) (*Node, error)) error {
	names, err := n.Names()
	if err != nil {
		return err
	}
	for _, name := range names {
		path := prefix + "/" + name
		child, err := visit(path, n.folder.entries[name])
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		n.folder.entries[name] = child
		if err := child.Walk(path, visit); err != nil {
			return err
		}
	}
	return nil
}

// StoredAs returns the name under which a folder was read from the store.
func (n *Node) StoredAs() object.Dir { return n.folder.stored }
