package files

import (
	"bytes"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/aymanbagabas/go-udiff"

	"reconcile/internal/node/records"
	"reconcile/internal/sys/inode"
)

// Change describes what happens to one path. It never holds content that is not world-readable.
type Change struct {
	Resource      Resource
	Path          string
	Before, After inode.Mode // zero where there is nothing
	Restores      bool       // the path is declared no more
	OnlyOwner     bool
	Details       []string
	Diff          string
	Units         []records.Unit
	FormerUnits   []records.Unit // those that the path was declared with until now
}

// ContentNotShown starts the detail that stands in for a diff.
const ContentNotShown = "content not shown: "

// maxDiffSize bounds the files whose changes are shown line by line.
const maxDiffSize = 256 << 10

func (p *Plan) describe(st *step, planned map[string]*step) (Change, error) {
	// A hard link may lead to a file that is kept private by the folder of its other name.
	public := !st.current.IsLinked() || !p.scope.isExposed(st.path)
	if st.restores && st.old.WasHidden {
		public = false
	}
	for dir := st.path; public && dir != p.scope.Prefix; {
		dir = path.Dir(dir)
		if above := planned[dir]; above != nil && above.current.Mode.IsRegular() {
			public = othersMay(0o001, above.wanted)
		} else if above != nil {
			public = othersMay(0o001, above.current, above.wanted)
		} else {
			state, err := p.scope.Current.Stat(dir)
			public = err == nil && othersMay(0o001, state)
		}
	}
	c, err := describe(st.path, st.current, st.wanted, public)
	if st.entry == nil {
		c.Resource, c.Restores, c.Units = st.resource(), true, st.old.Units
	} else {
		c.Units, c.FormerUnits = st.entry.Units, st.old.Units
		c.Attribute(*st.entry)
		if st.restores && !st.abandons && st.original.Mode.IsDir() && (!st.current.Mode.IsDir() || st.swapsFolder()) {
			c.Details = append(c.Details, "the earlier folder is restored, so all that it held comes back")
		}
		if st.restores {
			c.Units = slices.Concat(c.Units, st.old.Units)
		}
	}
	if st.old.Secret {
		c.HideSecret()
	}
	if st.entry != nil && st.entry.Owner.String() != "" {
		for i, detail := range c.Details {
			if strings.HasPrefix(detail, "owner ") {
				c.Details[i] += " (" + st.entry.Owner.String() + ")"
			}
		}
	}
	return c, err
}

// Attribute names the entry that is behind the change, and hides what that keeps secret.
func (c *Change) Attribute(e Entry) {
	c.Resource = e.Author(c.OnlyOwner)
	if e.Content.Secret {
		c.HideSecret()
	}
}

// HideSecret takes out the diff, since one of its sides has a value from a private file.
func (c *Change) HideSecret() {
	if c.Diff != "" {
		c.Diff, c.Details = "", append(c.Details, ContentNotShown+"it has a value from a private file")
	}
}

func othersMay(bit uint32, states ...State) bool {
	for _, state := range states {
		if state.Exists() && state.Mode.Perm()&bit == 0 {
			return false
		}
	}
	return true
}

// Compare describes how a path differs between two views, and is false if it does not.
func Compare(name string, before, after View) (Change, bool, error) {
	old, err1 := before.Stat(name)
	fresh, err2 := after.Stat(name)
	if err := errors.Join(err1, err2); err != nil {
		return Change{}, false, err
	}
	if equal, err := same(old, fresh); equal || err != nil {
		return Change{}, false, err
	}
	change, err := describe(name, old, fresh, IsPublic(name, before) && IsPublic(name, after))
	return change, true, err
}

// IsPublic reports whether anyone may read what is at a path, if anything is.
func IsPublic(name string, view View) bool {
	for bit := uint32(0o004); ; name, bit = path.Dir(name), 0o001 {
		if state, err := view.Stat(name); err != nil || !othersMay(bit, state) {
			return false
		} else if name == "/" {
			return true
		}
	}
}

func describe(name string, old, fresh State, inPublicFolder bool) (Change, error) {
	c := Change{Path: name, Before: old.Mode, After: fresh.Mode}
	add := func(format string, args ...any) { c.Details = append(c.Details, fmt.Sprintf(format, args...)) }
	if !fresh.Exists() {
		return c, nil
	}
	sameType := old.Mode.Type() == fresh.Mode.Type()
	if old.Exists() && !sameType {
		add("replaces a %s", old.Mode.Noun())
	}
	switch {
	case fresh.Mode.IsSymlink() && sameType && old.Target != fresh.Target:
		add("target %s -> %s", old.Target, fresh.Target)
	case fresh.Mode.IsSymlink() && !sameType:
		add("target %s", fresh.Target)
	case !sameType:
		add("mode %04o", fresh.Mode.Perm())
	case old.Mode != fresh.Mode:
		add("mode %04o -> %04o", old.Mode.Perm(), fresh.Mode.Perm())
	}
	if sameType && !old.Xattrs.Own().Equal(fresh.Xattrs.Own()) {
		add("extended attributes change")
	}
	equal, err := sameContent(old, fresh)
	c.OnlyOwner = equal && len(c.Details) == 0
	if sameType && (old.UID != fresh.UID || old.GID != fresh.GID) {
		add("owner %d:%d -> %d:%d", old.UID, old.GID, fresh.UID, fresh.GID)
	} else if !sameType && (fresh.UID != 0 || fresh.GID != 0) {
		add("owner %d:%d", fresh.UID, fresh.GID)
	}
	switch {
	case err != nil || equal || !fresh.Mode.IsRegular():
		return c, err
	case !inPublicFolder || !othersMay(0o004, old, fresh):
		add(ContentNotShown + "it is not world-readable")
		return c, nil
	case max(old.Size, fresh.Size) > maxDiffSize:
		add(ContentNotShown + "it is large")
		return c, nil
	}
	before, err1 := old.ReadAll()
	after, err2 := fresh.ReadAll()
	if isText(before) && isText(after) {
		c.Diff = udiff.Unified("a"+name, "b"+name, string(before), string(after))
	} else {
		add(ContentNotShown + "it is binary")
	}
	return c, errors.Join(err1, err2)
}

func isText(data []byte) bool { return utf8.Valid(data) && bytes.IndexByte(data, 0) < 0 }
