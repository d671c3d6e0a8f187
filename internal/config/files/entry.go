// Package files makes paths match what was declared for them, and puts back what was there when
// they are declared no more. It works on a folder on disk, or on a tree that is to be committed.
package files

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"slices"
	"strings"

	"reconcile/internal/config/accounts"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// Kind is what an entry makes of its path.
type Kind int

// The kinds of entry.
const (
	File Kind = iota
	Folder
	Symlink
	Absent
	Existing // whatever is there, with another owner
)

// Resource names the resource that declares an entry, as "Kind/name".
type Resource string

// Claim says who declares an entry, and where.
type Claim struct {
	Resource Resource
	Position string
}

// Entry is what is declared for one path.
type Entry struct {
	Path       string
	Kind       Kind
	Content    Content
	Source     string // the file that an Overlay names for it, if any
	Target     string
	Perm       uint32
	KeepPerm   bool // a folder that exists keeps the mode that it has
	Capability []byte
	Owner      accounts.Owner
	OwnerNames accounts.Owner // of an entry from Recall, whose Owner is in numbers
	LacksOwner bool           // the declared owner could not be filled in, and the resource has failed
	Order      int            // of two claims to a path the higher wins
	Inline     bool           // within one resource, it wins over an entry that is not
	Claims     []Claim
	Units      []records.Unit
	Written    string   // the path before Compose, if there is a Via
	alias      string   // the same, if it leads through a declared symlink
	Via        []string // the symlinks of the target through which Compose has resolved the path
	isRevived  bool
}

// ByPath is the order of entries from Compose.
func ByPath(a, b Entry) int { return strings.Compare(a.Path, b.Path) }

// entryAt looks a path up among sorted entries.
func entryAt(entries []Entry, name string) (Entry, bool) {
	if at, found := slices.BinarySearchFunc(entries, Entry{Path: name}, ByPath); found {
		return entries[at], true
	}
	return Entry{}, false
}

// Error is a fault of one resource.
type Error struct {
	Claim
	Err  error
	Path string // set by a plan
}

func (e *Error) Error() string { return e.Position + ": " + e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

func (e Entry) fault(err error) *Error { return &Error{Claim: e.Claims[0], Err: err} }

// setsMode and setsOwner tell what the entry decides about a folder. The rest is left as it is found.
func (e Entry) setsMode() bool  { return e.Kind == Folder && !e.KeepPerm }
func (e Entry) setsOwner() bool { return e.setsMode() || e.Owner != accounts.Owner{} }

// needsParents reports whether the folders above the entry's path are made for it.
func (e Entry) needsParents() bool { return e.Kind != Absent && e.Kind != Existing }

// isMereParent reports whether the entry asks only that there is a folder.
func (e Entry) isMereParent() bool { return e.Kind == Folder && !e.setsOwner() }

// ownerClaim is the claim that gave the entry its owner.
func (e Entry) ownerClaim() Claim { return e.Claims[len(e.Claims)-1] }

// Author returns the resource that is behind a change to the entry's path.
func (e Entry) Author(onlyOwner bool) Resource {
	if onlyOwner {
		return e.ownerClaim().Resource
	}
	return e.Claims[0].Resource
}

// Digest adds all that the entry declares to a hash.
func (e Entry) Digest(h io.Writer) {
	fmt.Fprintf(h, "%q %d %q %o %t %x %q %s\n", e.Path, e.Kind, e.Target, e.Perm, e.KeepPerm, e.Capability, e.Owner, e.Content.sum)
}

// Content is the content of a declared file. A large one stays on disk.
type Content struct {
	// Secret content is never shown, whatever the file's mode.
	Secret bool
	// IsOwn says that it was read from the declared path itself, so that no manifest has it.
	IsOwn bool

	data   []byte
	source string
	file   inode.ID // of source, when it was read
	size   int64
	sum    object.Checksum
}

// Text returns content that is held in memory.
func Text(data []byte) Content {
	return Content{data: data, size: int64(len(data)), sum: object.Sum(data)}
}

// OnDisk returns the content that has been opened at path. Reading it fails once that has changed.
func OnDisk(path string, id inode.ID, file io.Reader) (Content, error) {
	hash := sha256.New()
	size, err := io.Copy(hash, file)
	return Content{source: path, file: id, size: size, sum: object.SumOf(hash)}, err
}

func (c Content) open() (io.ReadCloser, error) {
	if c.source == "" {
		return io.NopCloser(bytes.NewReader(c.data)), nil
	}
	file, err := filetree.OpenRegular(c.source)
	return &checkedReader{file, sha256.New(), c}, err
}

var errChanged = errors.New("has changed since the manifests were read")

type checkedReader struct {
	io.ReadCloser
	hash    hash.Hash
	content Content
}

func (r *checkedReader) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	r.hash.Write(p[:n])
	if errors.Is(err, io.EOF) && object.SumOf(r.hash) != r.content.sum {
		err = fmt.Errorf("%s %w", r.content.source, errChanged)
	}
	return n, err
}
