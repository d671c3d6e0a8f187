package accounts

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Files lists the account files, groups first.
var Files = []string{"/etc/group", "/etc/gshadow", "/etc/passwd", "/etc/shadow"}

// Update is the new text of an account file.
type Update struct {
	Path    string
	Text    []byte
	Changes []string // holds no password
}

// Merge finds what a machine's edited account files lack of a new tree's: the accounts and group
// members that the new defaults have and the old ones had not. What was removed locally stays so.
func Merge(local, oldDefaults, newDefaults Reader) ([]Update, error) {
	var updates []Update
	var regrouped []Move
	for _, path := range Files {
		mine, err1 := local(path)
		before, err2 := oldDefaults(path)
		after, err3 := newDefaults(path)
		if err := errors.Join(err1, err2, err3); err != nil {
			return nil, err
		}
		if mine == nil || string(mine) == string(before) {
			continue // the new default takes its place whole
		}
		f := file{path: path, lines: parse(mine), regrouped: regrouped}
		old := parse(before)
		for _, incoming := range parse(after) {
			f.merge(incoming, find(old, incoming[0]))
		}
		if regrouped = f.regrouped; len(f.changes) > 0 {
			updates = append(updates, Update{path, format(f.lines), f.changes})
		}
	}
	return updates, nil
}

// Join returns own with the accounts that were added, changed or removed between common and changed.
func Join(common, changed, own []byte) []byte {
	before, now := parse(common), parse(changed)
	lines := slices.DeleteFunc(parse(own), func(l line) bool { return l.isAccount() && find(before, l[0]) != nil && find(now, l[0]) == nil })
	for _, l := range now {
		switch at := slices.IndexFunc(lines, func(other line) bool { return other[0] == l[0] }); {
		case !l.isAccount() || slices.Equal(l, find(before, l[0])):
		case at >= 0:
			lines[at] = l
		default:
			lines = insert(lines, l)
		}
	}
	return format(lines)
}

// NewlyShared returns two accounts that have one number in a joined file, but in neither of its parts.
func NewlyShared(path string, joined []byte, parts ...[]byte) (first, second string) {
	holders := map[uint32]string{}
	for _, l := range parse(joined) {
		id, valid := l.number(idField)
		if !valid || strings.HasSuffix(path, "shadow") {
			continue
		}
		holder, taken := holders[id]
		hasBoth := func(part []byte) bool { return find(parse(part), holder) != nil && find(parse(part), l[0]) != nil }
		if taken && !slices.ContainsFunc(parts, hasBoth) {
			return holder, l[0]
		}
		holders[id] = l[0]
	}
	return "", ""
}

// insert puts an account before a line that brings in NIS, which would shadow it.
func insert(lines []line, account line) []line {
	at := slices.IndexFunc(lines, func(l line) bool { return strings.HasPrefix(l[0], "+") })
	if at < 0 {
		at = len(lines)
	}
	return slices.Insert(lines, at, account)
}

type file struct {
	path      string
	lines     []line
	changes   []string
	regrouped []Move
}

func find(lines []line, name string) line {
	if i := slices.IndexFunc(lines, func(l line) bool { return l[0] == name }); i >= 0 {
		return lines[i]
	}
	return nil
}

func (f *file) merge(incoming, old line) {
	switch mine := find(f.lines, incoming[0]); {
	case !incoming.isAccount():
	case mine == nil && old == nil:
		f.add(incoming)
	case mine != nil && (f.path == "/etc/group" || f.path == "/etc/gshadow") && len(mine) > membersField:
		for _, member := range incoming.members() {
			if !slices.Contains(old.members(), member) && !slices.Contains(mine.members(), member) {
				mine[membersField] = strings.Join(append(mine.members(), member), ",")
				f.changes = append(f.changes, fmt.Sprintf("add %s to the group %s", member, mine[0]))
			}
		}
	}
}

func (f *file) add(incoming line) {
	change := "add " + incoming[0]
	if id, valid := incoming.number(idField); valid && !strings.HasSuffix(f.path, "shadow") {
		// The tree was renumbered to fit, so only an account made since then can be in the way.
		used := map[uint32]bool{}
		for _, l := range f.lines {
			if other, valid := l.number(idField); valid && id != 0 {
				used[other] = true
			}
		}
		free := takeFree(used, id)
		incoming.setNumber(idField, free)
		change += fmt.Sprintf(" as %d", free)
		if f.path == "/etc/group" {
			f.regrouped = append(f.regrouped, Move{From: id, To: free})
		} else if group, valid := incoming.number(primaryGroupField); valid {
			incoming.setNumber(primaryGroupField, moved(f.regrouped, group))
		}
	}
	f.lines, f.changes = insert(f.lines, incoming), append(f.changes, change)
}

func (l line) members() []string {
	if len(l) <= membersField {
		return nil
	}
	return strings.FieldsFunc(l[membersField], func(r rune) bool { return r == ',' || r == '\r' })
}
