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
		old := unsplit(path, parse(before))
		for _, incoming := range unsplit(path, parse(after)) {
			if !incoming.isIn(old) {
				f.merge(incoming, find(old, incoming[0]))
			}
		}
		if regrouped = f.regrouped; len(f.changes) > 0 {
			updates = append(updates, Update{path, format(f.lines), f.changes})
		}
	}
	return updates, nil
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
		parts := slices.DeleteFunc(slices.Clone(f.lines), func(l line) bool { return l[0] != mine[0] })
		for _, member := range without(incoming.members(), old.members(), unsplit(f.path, parts)[0].members()) {
			if !slices.Contains(mine.members(), member) {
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
