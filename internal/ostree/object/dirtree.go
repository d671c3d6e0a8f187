package object

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"reconcile/internal/ostree/gvariant"
)

var dirTreeType = gvariant.MustType("(a(say)a(sayay))")

// MaxDepth is how deeply the folders of a commit may nest. It is libostree's limit too.
const MaxDepth = 256

// ErrTooDeep says that a tree exceeds MaxDepth.
var ErrTooDeep = fmt.Errorf("folders are nested more than %d deep", MaxDepth)

// Dir names a folder: its entries and its own metadata. Equal values mean equal content.
type Dir struct{ Tree, Meta Checksum }

// ContentChecksum identifies the content in one checksum, as `ostree show` prints it.
func (d Dir) ContentChecksum() Checksum { return Sum([]byte(d.Tree.String() + d.Meta.String())) }

// DirTree lists a folder. Both lists are sorted by name.
type DirTree struct {
	Files []FileEntry
	Dirs  []DirEntry
}

// FileEntry is a file or symlink in a folder.
type FileEntry struct {
	Name string
	Sum  Checksum
}

// DirEntry is a folder in a folder.
type DirEntry struct {
	Name string
	Dir
}

// CheckName says why a commit cannot hold an entry of this name.
func CheckName(name string) error {
	if name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00") {
		return fmt.Errorf("the name %q would lead out of its folder", name)
	}
	if !utf8.ValidString(name) {
		return fmt.Errorf("the name %q is not UTF-8, which OSTree requires", name)
	}
	return nil
}

// Encode returns the dirtree object.
func (t DirTree) Encode() []byte {
	filesType, dirsType := dirTreeType.Member(0), dirTreeType.Member(1)
	files := make([]gvariant.Value, len(t.Files))
	for i := range t.Files {
		f := &t.Files[i]
		files[i] = gvariant.Tuple(filesType.Member(0), gvariant.String(f.Name), gvariant.Bytes(f.Sum[:]))
	}
	dirs := make([]gvariant.Value, len(t.Dirs))
	for i := range t.Dirs {
		d := &t.Dirs[i]
		dirs[i] = gvariant.Tuple(dirsType.Member(0), gvariant.String(d.Name), gvariant.Bytes(d.Tree[:]), gvariant.Bytes(d.Meta[:]))
	}
	return gvariant.Tuple(dirTreeType, gvariant.Array(filesType, files...), gvariant.Array(dirsType, dirs...)).Data
}

// DecodeDirTree reads a dirtree object. Its names are safe to create, and each occurs once.
func DecodeDirTree(data []byte) (DirTree, error) {
	lists, err := gvariant.Value{Type: dirTreeType, Data: data}.Fields()
	if err != nil {
		return DirTree{}, err
	}
	var t DirTree
	err = decodeEntries(lists[0], func(name string, sums [2]Checksum) {
		t.Files = append(t.Files, FileEntry{name, sums[0]})
	})
	if err != nil {
		return DirTree{}, err
	}
	err = decodeEntries(lists[1], func(name string, sums [2]Checksum) {
		t.Dirs = append(t.Dirs, DirEntry{name, Dir{sums[0], sums[1]}})
	})
	for _, d := range t.Dirs {
		if _, both := slices.BinarySearchFunc(t.Files, d.Name, func(f FileEntry, name string) int { return strings.Compare(f.Name, name) }); both {
			return DirTree{}, fmt.Errorf("%q is both a file and a folder", d.Name)
		}
	}
	return t, err
}

func decodeEntries(list gvariant.Value, add func(name string, sums [2]Checksum)) error {
	elements, err := list.Elements()
	if err != nil {
		return err
	}
	previous := ""
	for _, element := range elements {
		fields, err := element.Fields()
		if err != nil {
			return err
		}
		name, err := fields[0].Text()
		if err != nil {
			return err
		}
		if err := CheckName(name); err != nil {
			return err
		}
		if name <= previous {
			return fmt.Errorf("%q is repeated or out of order", name)
		}
		var sums [2]Checksum
		for i, field := range fields[1:] {
			if sums[i], err = decodeChecksum(field); err != nil {
				return err
			}
		}
		add(name, sums)
		previous = name
	}
	return nil
}

func decodeChecksum(v gvariant.Value) (Checksum, error) {
	if len(v.Data) != len(Checksum{}) {
		return Checksum{}, fmt.Errorf("a checksum has %d bytes", len(v.Data))
	}
	return Checksum(v.Data), nil
}
