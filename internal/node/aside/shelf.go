package aside

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"reconcile/internal/node/records"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// maxSmallSize bounds what is cheap to copy.
const maxSmallSize = 1 << 20

// about is an item's description on disk.
type about struct {
	Item
	// Elsewhere is where the copy is, if it has stayed on a filesystem of its own. A path in /var is stored
	// relative to that, since a running system and a rescue system have it in different places.
	Elsewhere string `json:"elsewhere,omitempty"`
	// Repeat counts, from 1, the versions of a declared path that others have written.
	Repeat int `json:"repeat,omitempty"`
	// Room is how many bytes such a version takes on disk.
	Room int64 `json:"room,omitempty"`
	// JSON holds only UTF-8, so any other path is also given as bytes.
	RawPath      []byte `json:"rawPath,omitempty"`
	RawElsewhere []byte `json:"rawElsewhere,omitempty"`
}

// Slot is an item's folder.
type Slot struct {
	store Store
	Name  string
	about about
}

// Slot returns the item of this name. It may be gone.
func (s Store) Slot(name string) Slot {
	slot := Slot{store: s, Name: name}
	slot.about, _ = slot.file().Load() // a folder without a sound description is not ours
	slot.about.Path = cmp.Or(string(slot.about.RawPath), slot.about.Path)
	slot.about.Elsewhere = cmp.Or(string(slot.about.RawElsewhere), slot.about.Elsewhere)
	if slot.about.Elsewhere != "" && !filepath.IsAbs(slot.about.Elsewhere) {
		slot.about.Elsewhere = filepath.Join(s.varOf(slot.about.Stateroot), slot.about.Elsewhere)
	}
	return slot
}

// describe stores the slot's description.
func (s Slot) describe() error {
	a := s.about
	if a.Elsewhere != "" {
		a.Elsewhere = strings.TrimPrefix(a.Elsewhere, s.store.varOf(a.Stateroot)+"/")
	}
	if !utf8.ValidString(a.Path + a.Elsewhere) {
		a.RawPath, a.RawElsewhere = []byte(a.Path), []byte(a.Elsewhere)
	}
	return s.file().Save(a)
}

func (s Slot) dir() string { return filepath.Join(s.store.dir, s.Name) }

func (s Slot) file() records.File[about] {
	return records.File[about]{Path: filepath.Join(s.dir(), "about.json")}
}

// Item describes the slot's item.
func (s Slot) Item() Item {
	item := s.about.Item
	item.Copy = cmp.Or(s.about.Elsewhere, s.store.copyOf(s.Name, item))
	return item
}

// IsFilled reports whether the copy is there.
func (s Slot) IsFilled() bool { return s.about.Path != "" && filetree.Exists(s.Item().Copy) }

// Lacks reports whether the copy of a path is known to be gone, even if the description is damaged.
func (s Slot) Lacks(path string) bool {
	_, err := os.Lstat(cmp.Or(s.about.Elsewhere, s.store.copyOf(s.Name, Item{Path: path})))
	return errors.Is(err, os.ErrNotExist)
}

// Drop deletes the item.
func (s Slot) Drop() error {
	if s.about.Elsewhere != "" {
		if err := filetree.Remove(filepath.Dir(s.about.Elsewhere)); err != nil {
			return err
		}
	}
	return filetree.Remove(s.dir())
}

// Source is something on disk that is to be set aside.
type Source struct {
	filetree.Place
	// Shelter returns a private folder on the source's own filesystem, or "". It may be nil.
	Shelter func() string
}

// Shelf sets things aside without copying them, where the filesystem allows that.
type Shelf struct {
	Store
	Stateroot string

	repeats map[string][]Slot // by path, oldest first; nil until it is needed
}

// Reserve makes an empty item. Its description is on disk before anything is moved into it.
func (s *Shelf) Reserve(path, reason string) (Slot, error) {
	return s.reserve(about{Item: Item{Path: path, Reason: reason}})
}

func (s *Shelf) reserve(a about) (Slot, error) {
	a.Stateroot, a.Time = s.Stateroot, time.Now().UTC().Truncate(time.Second)
	slot := Slot{s.Store, s.freeName(a.Time), a}
	err := durable.MkdirAll(filepath.Dir(slot.Item().Copy), 0o700)
	if err == nil {
		err = slot.describe()
	}
	if err != nil {
		return slot, errors.Join(err, slot.Drop())
	}
	return slot, nil
}

// Fill puts the source into the item. A folder leaves its place. Anything else stays there too, so
// that the caller can replace it in one rename. If it fails, the source is whole, or its copy is.
func (s *Slot) Fill(from Source) error {
	info, err := inode.StatAt(from.Dir, from.Name)
	if err == nil {
		err = s.take(from, info)
	}
	if errors.Is(err, unix.EXDEV) && from.Shelter != nil && !isCopiedWell(from.Place) {
		err = s.shelter(from, info)
	}
	if errors.Is(err, unix.EXDEV) || err != nil && info.Exists() && !info.Mode.IsDir() {
		err = s.copy(from, info)
	}
	if err != nil && !s.IsFilled() {
		return errors.Join(err, s.Drop())
	}
	return err
}

func (s *Slot) take(from Source, info inode.Info) error {
	to, err := filetree.PlaceOf(s.Item().Copy)
	if err != nil {
		return err
	}
	defer to.Close()
	if info.Mode.IsDir() {
		err = from.MoveTo(to)
	} else {
		err = unix.Linkat(int(from.Dir), from.Name, int(to.Dir), to.Name, 0)
	}
	if err != nil {
		return err
	}
	return unix.Syncfs(int(to.Dir))
}

func (s *Slot) shelter(from Source, info inode.Info) error {
	dir := from.Shelter()
	if dir == "" {
		return unix.EXDEV
	}
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	own, err := os.MkdirTemp(dir, s.Name+"-")
	if err != nil {
		return err
	}
	s.about.Elsewhere = filepath.Join(own, copyName(s.about.Path))
	if err := s.describe(); err != nil {
		return err
	}
	return s.take(from, info)
}

func (s *Slot) copy(from Source, info inode.Info) error {
	to, err := filetree.PlaceOf(s.Item().Copy)
	if err != nil {
		return err
	}
	defer to.Close()
	if err := filetree.ReplaceAt(from.Place, to, true); err != nil {
		return err
	}
	if err := unix.Fsync(int(to.Dir)); err != nil || !info.Mode.IsDir() {
		return err
	}
	return from.Remove()
}

// isCopiedWell reports whether a copy of what is at a place is cheap, and leaves nothing out.
func isCopiedWell(place filetree.Place) bool {
	const blockSize = 4096
	size := int64(-blockSize)
	stop := func(_ string, err error) error { return err }
	return nil == filetree.Walk(place, stop, func(_ string, _ filetree.Place, info inode.Info, _ inode.FD) error {
		if size += blockSize + info.Size; size > maxSmallSize {
			return unix.EFBIG
		}
		if info.IsLinked() || info.Mode.IsSpecial() {
			return unix.EXDEV
		}
		return nil
	})
}

// Seal closes a file's copy to all but its owner, once that is the only name it has. It may hold
// what a declared mode was to keep private.
func Seal(copied string) error {
	info, fd, err := inode.Inspect(inode.WorkingDir, copied)
	defer fd.Close()
	if err != nil || !info.Mode.IsRegular() || info.Links > 1 {
		return err
	}
	return unix.Fchmod(int(fd), info.Mode.Perm()&0o700)
}
