package importer

import (
	"errors"
	"path"
	"strings"

	"reconcile/internal/ostree/tree"
)

// How a layer says that something below it is gone.
const (
	whiteoutPrefix = ".wh."
	opaqueMarker   = ".wh..wh..opq"
)

func whiteOut(root *tree.Node, marker string) error {
	dir, err := root.Follow(path.Dir(marker))
	if err != nil {
		return err
	}
	entries, err := dir.Entries()
	hide(entries, path.Base(marker))
	return err
}

// hide carries out the whiteout called name. It is false if that is no whiteout's name.
func hide(entries map[string]*tree.Node, name string) bool {
	hidden, isWhiteout := strings.CutPrefix(name, whiteoutPrefix)
	if name == opaqueMarker {
		clear(entries)
	} else if isWhiteout {
		delete(entries, hidden)
	}
	return isWhiteout
}

// Lay puts a layer from ReadUpperDir over root.
func Lay(layer, root *tree.Node) error {
	upper, err1 := layer.Entries()
	lower, err2 := root.Entries()
	if err := errors.Join(err1, err2, copyMeta(layer, root)); err != nil {
		return err
	}
	var names []string
	for name := range upper {
		if !hide(lower, name) {
			names = append(names, name)
		}
	}
	for _, name := range names {
		if !upper[name].IsDir() {
			lower[name] = upper[name]
			continue
		}
		if !lower[name].IsDir() {
			lower[name] = tree.NewDir(tree.PlainDir)
		}
		if err := Lay(upper[name], lower[name]); err != nil {
			return err
		}
	}
	return nil
}

func copyMeta(from, to *tree.Node) error {
	header, err := from.Header()
	if err == nil {
		_, err = to.WithMeta(header.Meta)
	}
	return err
}
