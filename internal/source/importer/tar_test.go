package importer

import (
	"archive/tar"
	"bytes"
	"io"
	"path"
	"testing"

	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
)

// Whatever an archive holds, the tree has only names that are safe to check out.
func FuzzUnpackLayer(f *testing.F) {
	for _, last := range []string{"up/b", "../b", "a/.wh..wh..opq"} {
		var archive bytes.Buffer
		writer := tar.NewWriter(&archive)
		for _, header := range []tar.Header{
			{Name: "a/", Typeflag: tar.TypeDir}, {Name: "a/file", PAXRecords: map[string]string{"SCHILY.xattr.user.a": "b"}},
			{Name: "up", Typeflag: tar.TypeSymlink, Linkname: "../.."}, {Name: "link", Typeflag: tar.TypeLink, Linkname: "a/file"}, {Name: last},
		} {
			if err := writer.WriteHeader(&header); err != nil {
				f.Fatal(err)
			}
		}
		writer.Close()
		f.Add(archive.Bytes())
	}
	f.Fuzz(func(t *testing.T, archive []byte) {
		root := tree.NewDir(tree.PlainDir)
		_ = UnpackLayer(t.Context(), bytes.NewReader(archive), root, func(header object.Header, _ io.Reader) (*tree.Node, error) { return tree.NewFile(header, nil), nil })
		err := root.Walk("", func(name string, node *tree.Node) (*tree.Node, error) {
			if header, _ := node.Header(); path.Clean(name) != name || header.Mode.IsSpecial() || header.Mode.IsDir() != node.IsDir() {
				t.Fatalf("%q has mode %o", name, header.Mode)
			}
			return node, object.CheckName(path.Base(name))
		})
		if err != nil {
			t.Fatal(err)
		}
	})
}
