// Package aside keeps what would otherwise be lost: a local edit whose generation goes, or data that
// is in the way of a declared path. Each item is a folder that a person can read, and delete.
package aside

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"reconcile/internal/node/records"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
)

// Item is one thing that was set aside.
type Item struct {
	Stateroot string    `json:"stateroot"`
	Path      string    `json:"path"` // where it was, as the running system names it
	Reason    string    `json:"reason"`
	Time      time.Time `json:"time"`
	Copy      string    `json:"copy"` // where it is now
}

// Store is the items of one sysroot, in a folder that only its owner can read.
type Store struct {
	dir   string
	varOf func(stateroot string) string
}

// Of returns the store that lies among a sysroot's records. varOf says where a stateroot's /var is now.
func Of(r records.Store, varOf func(stateroot string) string) Store {
	return Store{r.AsideDir(), varOf}
}

func (s Store) copyOf(name string, item Item) string {
	return filepath.Join(s.dir, name, "copy", copyName(item.Path))
}

// copyName is the item's own name, unless that is the one of temporary files, which are swept away.
func copyName(path string) string {
	name := filepath.Base(path)
	if name == durable.TempName {
		return name + ".kept"
	}
	return name
}

// Keep has fill create the item's copy at dest, and returns once that is on disk.
func (s Store) Keep(item Item, fill func(dest string) error) (Item, error) {
	item.Time = time.Now().UTC().Truncate(time.Second)
	name := s.freeName(item.Time)
	dest := s.copyOf(durable.TempName, item)
	temp := filepath.Join(s.dir, durable.TempName)
	for _, step := range []func() error{
		func() error { return filetree.Remove(temp) },
		func() error { return durable.MkdirAll(filepath.Dir(dest), 0o700) },
		func() error { return fill(dest) },
		func() error { return Slot{s, durable.TempName, about{Item: item}}.describe() },
		func() error { return durable.SyncFilesystem(temp) },
		func() error { return durable.Rename(temp, filepath.Join(s.dir, name)) },
	} {
		if err := step(); err != nil {
			return item, errors.Join(fmt.Errorf("set %s aside: %w", item.Path, err), filetree.Remove(temp))
		}
	}
	item.Copy = s.copyOf(name, item)
	return item, nil
}

func (s Store) freeName(when time.Time) string {
	stamp := when.Format("20060102-150405")
	name := stamp
	for n := 2; filetree.Exists(filepath.Join(s.dir, name)); n++ {
		name = fmt.Sprintf("%s-%d", stamp, n)
	}
	return name
}

func (s Store) slots() (slots []Slot, err error) {
	names, err := filetree.Names(s.dir)
	for _, name := range names {
		if slot := s.Slot(name); name != durable.TempName && slot.IsFilled() {
			slots = append(slots, slot)
		}
	}
	return slots, err
}

// List returns the items whose copies are still there, oldest first.
func (s Store) List() (items []Item, err error) {
	slots, err := s.slots()
	for _, slot := range slots {
		items = append(items, slot.Item())
	}
	return items, err
}
