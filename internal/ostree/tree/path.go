package tree

import (
	"fmt"
	"io"
	"path"
	"strings"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/rootpath"
)

// maxTextSize bounds the files that ReadFile takes into memory.
const maxTextSize = 64 << 20

// Get returns the node at a path, or nil. It follows no symlink.
func (n *Node) Get(name string) (*Node, error) {
	for part := range strings.FieldsFuncSeq(name, isSlash) {
		entries, err := n.Entries()
		if err != nil {
			return nil, err
		}
		n = entries[part]
	}
	return n, nil
}

func isSlash(r rune) bool { return r == '/' }

// Readlink returns the target of the symlink at a path, and "" for anything else.
func (n *Node) Readlink(name string) (string, error) {
	node, err := n.Get(name)
	if err != nil || node.IsDir() {
		return "", err
	}
	header, err := node.Header()
	return header.Target, err
}

// Resolve follows the symlinks in a path, inside the tree.
func (n *Node) Resolve(name string) (string, error) { return rootpath.Resolve(name, n.Readlink) }

// Follow is Get after Resolve.
func (n *Node) Follow(name string) (*Node, error) {
	resolved, err := n.Resolve(name)
	if err != nil {
		return nil, err
	}
	return n.Get(resolved)
}

// ReadFile returns the content of the file that a path leads to, or nil if it leads to none.
func (n *Node) ReadFile(name string) ([]byte, error) {
	node, err := n.Follow(name)
	if err != nil || node == nil || node.IsDir() {
		return nil, err
	}
	content, err := node.Open()
	if err != nil {
		return nil, err
	}
	defer content.Close()
	data, err := io.ReadAll(io.LimitReader(content, maxTextSize+1))
	if len(data) > maxTextSize {
		return nil, fmt.Errorf("%s is larger than %d MiB", name, maxTextSize>>20)
	}
	return data, err
}

// MkdirAll returns the folder at a path, creating what is missing as PlainDir. It follows no symlink.
func (n *Node) MkdirAll(name string) (*Node, error) {
	walked, depth := "", 0
	for part := range strings.FieldsFuncSeq(name, isSlash) {
		entries, err := n.Entries()
		if err != nil {
			return nil, err
		}
		if walked, depth = walked+"/"+part, depth+1; depth > object.MaxDepth {
			return nil, object.ErrTooDeep
		}
		if entries[part] == nil {
			if err := object.CheckName(part); err != nil {
				return nil, err
			}
			entries[part] = NewDir(PlainDir)
		}
		if n = entries[part]; !n.IsDir() {
			return nil, fmt.Errorf("%s is not a folder", walked)
		}
	}
	return n, nil
}

// Put places a node at a path, replacing what is there and creating missing folders.
func (n *Node) Put(name string, node *Node) error {
	dir, base := path.Split(name)
	if err := object.CheckName(base); err != nil {
		return err
	}
	parent, err := n.MkdirAll(dir)
	if err != nil {
		return err
	}
	entries, err := parent.Entries()
	if err == nil {
		entries[base] = node
	}
	return err
}

// Remove takes the node at a path out of the tree and returns it, or nil if there was none.
func (n *Node) Remove(name string) (*Node, error) {
	dir, base := path.Split(name)
	parent, err := n.Get(dir)
	if err != nil {
		return nil, err
	}
	entries, err := parent.Entries()
	node := entries[base]
	delete(entries, base)
	return node, err
}

// Move renames a path, replacing what is at the new one. A missing path is no error.
func (n *Node) Move(from, to string) error {
	node, err := n.Remove(from)
	if node == nil || err != nil {
		return err
	}
	return n.Put(to, node)
}

// PutText replaces the content of the file that a path leads to. A new file gets mode 0644.
func (n *Node) PutText(name string, data []byte) error {
	resolved, err := n.Resolve(name)
	if err != nil {
		return err
	}
	old, err := n.Get(resolved)
	if err != nil {
		return err
	}
	header, err := old.Header()
	if err != nil {
		return err
	}
	if !header.Mode.IsRegular() {
		header.Meta = PlainFile
	}
	return n.Put(resolved, NewText(header.Meta, data))
}
