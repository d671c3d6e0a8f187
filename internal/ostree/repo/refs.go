package repo

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
)

// Refspec names a ref: a local one, or the copy of a remote's.
type Refspec struct{ Remote, Ref string }

var refspecPattern = regexp.MustCompile(`^(?:(\w[-.\w]*):)?(\w[-.\w]*(?:/\w[-.\w]*)*)$`)

// ParseRefspec reads "REF" or "REMOTE:REF".
func ParseRefspec(s string) (Refspec, error) {
	match := refspecPattern.FindStringSubmatch(s)
	if match == nil {
		return Refspec{}, fmt.Errorf("%q is not the name of a ref", s)
	}
	return Refspec{match[1], match[2]}, nil
}

func (s Refspec) String() string {
	if s.Remote == "" {
		return s.Ref
	}
	return s.Remote + ":" + s.Ref
}

func (s Refspec) path() string {
	if s.Remote == "" {
		return filepath.Join("refs/heads", s.Ref)
	}
	return filepath.Join("refs/remotes", s.Remote, s.Ref)
}

// ReadRef returns the commit of exactly that ref, or the zero Checksum when there is no such ref.
func (r *Repo) ReadRef(spec Refspec) (object.Checksum, error) {
	return readRefFile(r.path(spec.path()))
}

// ResolveRef is ReadRef, but also finds a plain name among the refs of remotes, as libostree does.
func (r *Repo) ResolveRef(spec Refspec) (object.Checksum, error) {
	sum, err := r.ReadRef(spec)
	if err != nil || !sum.IsZero() || spec.Remote != "" {
		return sum, err
	}
	remotes, err := filetree.Names(r.path("refs/remotes"))
	for _, remote := range append([]string{""}, remotes...) {
		if err == nil && sum.IsZero() {
			sum, err = readRefFile(r.path("refs/remotes", remote, spec.Ref))
		}
	}
	return sum, err
}

func readRefFile(path string) (object.Checksum, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.EISDIR) {
		return object.Checksum{}, nil
	} else if err != nil {
		return object.Checksum{}, err
	}
	sum, err := object.ParseChecksum(strings.TrimSpace(string(data)))
	if err != nil {
		return sum, fmt.Errorf("%s: %w", path, err)
	}
	return sum, nil
}

// WriteRef points a ref at a commit, whose objects must be published already.
func (r *Repo) WriteRef(spec Refspec, commit object.Checksum) error {
	if current, _ := r.ReadRef(spec); current == commit {
		return nil
	}
	return r.writeFile(spec.path(), []byte(commit.String()+"\n"))
}

// RefPath returns the file of a ref, or the folder of the refs below that name.
func (r *Repo) RefPath(spec Refspec) string { return r.path(spec.path()) }

// DeleteRefs removes a ref, or all the refs below that name.
func (r *Repo) DeleteRefs(spec Refspec) error { return filetree.Remove(r.path(spec.path())) }

// ReplaceRefs makes refs the only local refs directly below prefix. New ones come before old ones go.
func (r *Repo) ReplaceRefs(prefix string, refs map[string]object.Checksum) error {
	for name, commit := range refs {
		if err := r.WriteRef(Refspec{Ref: prefix + "/" + name}, commit); err != nil {
			return err
		}
	}
	r.KeepRefs(prefix, func(name string) bool { return !refs[name].IsZero() })
	return nil
}

// KeepRefs removes the local refs directly below prefix that keep does not pick.
func (r *Repo) KeepRefs(prefix string, keep func(name string) bool) {
	r.Leftovers.RemoveEntries(r.RefPath(Refspec{Ref: prefix}), func(name string) bool { return !keep(name) })
}

// Refs returns every ref by its path below refs/, such as "heads/os" or "remotes/vendor/os".
func (r *Repo) Refs() (map[string]object.Checksum, error) {
	refs, top := map[string]object.Checksum{}, r.path("refs")+"/"
	err := filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || strings.HasPrefix(entry.Name(), ".") {
			return err
		}
		sum, err := readRefFile(path)
		if !sum.IsZero() {
			refs[strings.TrimPrefix(path, top)] = sum
		}
		return err
	})
	return refs, err
}

func partialMarker(commit object.Checksum) string {
	return filepath.Join("state", commit.String()+".commitpartial")
}

// IsPartial reports whether the commit is marked as possibly lacking objects.
func (r *Repo) IsPartial(commit object.Checksum) bool {
	return filetree.Exists(r.path(partialMarker(commit)))
}

// HasComplete reports whether the commit is stored with all its objects.
func (r *Repo) HasComplete(commit object.Checksum) bool {
	return r.Has(object.ID{Sum: commit, Kind: object.KindCommit}) && !r.IsPartial(commit)
}

// MarkPartial says that the commit may lack objects. It must come before the commit is stored.
func (r *Repo) MarkPartial(commit object.Checksum) error {
	return r.writeFile(partialMarker(commit), nil)
}

// MarkComplete takes the mark of MarkPartial away.
func (r *Repo) MarkComplete(commit object.Checksum) error {
	return durable.Remove(r.path(partialMarker(commit)))
}

// WriteSignatures stores a commit's detached metadata.
func (r *Repo) WriteSignatures(commit object.Checksum, data []byte) error {
	return r.writeFile(filepath.Join("objects", object.ID{Sum: commit, Kind: object.KindCommitMeta}.Path()), data)
}
