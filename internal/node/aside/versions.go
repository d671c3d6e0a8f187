package aside

import (
	"cmp"
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// What keeps coming back at one path must not fill the disk.
const (
	maxVersions = 1000
	maxRoom     = 1 << 30
	// recentVersions is how many are kept of a path whose versions rotate.
	recentVersions = 16
)

// ErrFull says that a path has as many versions as are kept, and that none of them may go.
var ErrFull = errors.New("no room is left for another version of it; delete some of those that `reconcile status` lists")

// Retention says what becomes of a path's older versions.
type Retention int

const (
	// KeepAll is for data, of which nothing is ever deleted.
	KeepAll Retention = iota
	// Rotate drops the oldest small version but the first, beyond recentVersions.
	Rotate
)

// Put sets aside one of the versions that others may keep writing at a path. A file that is there
// already is not kept twice.
func (s *Shelf) Put(path, reason string, from Source, retention Retention) (kept Item, dropped *Item, err error) {
	earlier := s.repeatsAt(path)
	recent := earlier[max(len(earlier)-recentVersions, 0):]
	if i := slices.IndexFunc(recent, func(slot Slot) bool { return slot.holds(from.Place) }); i >= 0 {
		return recent[i].Item(), nil, nil
	}
	if isFull(earlier) {
		return Item{}, nil, ErrFull
	}
	outgoing := 0
	if retention == Rotate && len(earlier) >= recentVersions {
		outgoing = 1 + slices.IndexFunc(earlier[1:], func(slot Slot) bool { return slot.about.Room <= maxSmallSize })
	}
	a := about{Item: Item{Path: path, Reason: reason}, Repeat: 1, Room: roomOf(from.Place)}
	if len(earlier) > 0 {
		a.Repeat += earlier[len(earlier)-1].about.Repeat
	}
	slot, err := s.reserve(a)
	if err == nil {
		err = slot.Fill(from)
	}
	if err != nil {
		return Item{}, nil, err
	}
	if outgoing > 0 {
		dropped, err = new(earlier[outgoing].Item()), earlier[outgoing].Drop()
		earlier = slices.Delete(earlier, outgoing, outgoing+1)
	}
	s.repeats[path] = append(earlier, slot)
	return slot.Item(), dropped, err
}

func isFull(versions []Slot) bool {
	var room int64
	for _, slot := range versions {
		room += slot.about.Room
	}
	return len(versions) >= maxVersions || room >= maxRoom
}

// roomOf returns the bytes that something takes on disk, where a hole takes none. It stops counting
// at maxRoom, which is also what it gives for anything that cannot be measured.
func roomOf(place filetree.Place) (room int64) {
	const sector, perName = 512, 256
	stop := func(_ string, err error) error { return err }
	err := filetree.Walk(place, stop, func(_ string, at filetree.Place, _ inode.Info, _ inode.FD) error {
		var st unix.Stat_t
		if err := unix.Fstatat(int(at.Dir), at.Name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return err
		}
		if room += perName + st.Blocks*sector; room >= maxRoom {
			return unix.EFBIG
		}
		return nil
	})
	if err != nil {
		return maxRoom
	}
	return room
}

func (s *Shelf) repeatsAt(path string) []Slot {
	if s.repeats == nil {
		s.repeats = map[string][]Slot{}
		slots, _ := s.slots() // if they cannot be listed, nothing can be added either
		slices.SortFunc(slots, func(a, b Slot) int { return cmp.Compare(a.about.Repeat, b.about.Repeat) })
		for _, slot := range slots {
			if slot.about.Repeat > 0 && slot.about.Stateroot == s.Stateroot {
				s.repeats[slot.about.Path] = append(s.repeats[slot.about.Path], slot)
			}
		}
	}
	return s.repeats[path]
}

// MaxCompared bounds the files of others that are read to see whether they are kept already. A
// sparse one can have any size.
const MaxCompared = 64 << 20

// holds reports whether the item is the file or the symlink at a place, or just like it.
func (s Slot) holds(place filetree.Place) bool {
	offered, first, err1 := inode.Inspect(place.Dir, place.Name)
	defer first.Close()
	kept, second, err2 := inode.Inspect(inode.WorkingDir, s.Item().Copy)
	defer second.Close()
	switch {
	case err1 != nil || err2 != nil || kept.Mode.IsDir() || kept.Mode.Type() != offered.Mode.Type() || kept.Size != offered.Size:
		return false
	case kept.ID == offered.ID || kept.Mode.IsSymlink():
		return kept.Target == offered.Target
	case kept.Size > MaxCompared:
		return false
	}
	same, _ := filetree.SameStream(first, second)
	return same
}
