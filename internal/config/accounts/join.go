package accounts

import (
	"maps"
	"slices"
	"strings"
)

// Texts holds the account files of one /etc, by path.
type Texts map[string][]byte

var (
	userFiles  = []string{"/etc/passwd", "/etc/shadow"}
	groupFiles = []string{"/etc/group", "/etc/gshadow"}
)

// Join returns own with the accounts and the group members that were added, changed or removed between
// common and changed.
func Join(path string, common, changed, own []byte) []byte {
	before, now := parseDistinct(path, common), parseDistinct(path, changed)
	lines := slices.DeleteFunc(parseDistinct(path, own), func(l line) bool { return l.isAccount() && find(before, l[0]) != nil && find(now, l[0]) == nil })
	for _, l := range now {
		old, at := find(before, l[0]), slices.IndexFunc(lines, func(other line) bool { return other[0] == l[0] })
		switch {
		case !l.isAccount() || slices.Equal(l, old):
		case at < 0:
			lines = insert(lines, l)
		case slices.Contains(groupFiles, path) && old != nil && len(l) > membersField:
			members := slices.Concat(without(lines[at].members(), without(old.members(), l.members())), without(l.members(), old.members(), lines[at].members()))
			lines[at] = slices.Clone(l)
			lines[at][membersField] = strings.Join(members, ",")
		default:
			lines[at] = l
		}
	}
	lines = joinOtherLines(before, now, lines)
	for _, l := range lines {
		l[0] = l.name()
	}
	return format(splitAsIn(path, parse(own), lines))
}

// FollowRenames returns common and own with the names that groups have been given in changed. Otherwise
// the members of such a group would all count as new, also those that own has removed.
func FollowRenames(common, changed, own Texts) (Texts, Texts) {
	before, now, mine := parse(common["/etc/group"]), parse(changed["/etc/group"]), parse(own["/etc/group"])
	newNames := map[string]string{}
	for _, old := range before {
		if !old.isAccount() || find(now, old[0]) != nil || find(mine, old[0]) == nil {
			continue
		}
		for _, l := range now {
			sharesMember := len(without(old.members(), l.members())) < len(old.members())
			if l.isAccount() && sharesMember && l[idField] == old[idField] && find(before, l[0]) == nil && find(mine, l[0]) == nil {
				newNames[old[0]] = l[0]
			}
		}
	}
	rename := func(texts Texts) Texts {
		renamed := maps.Clone(texts)
		for _, path := range groupFiles {
			lines, changedLines, isRenamed := parse(texts[path]), parse(changed[path]), false
			for _, l := range lines {
				if name := newNames[l[0]]; name != "" && find(changedLines, name) != nil {
					l[0], isRenamed = name, true
				}
			}
			if isRenamed {
				renamed[path] = format(lines)
			}
		}
		return renamed
	}
	return rename(common), rename(own)
}

// joinOtherLines does for comments and NIS lines what Join does for accounts. Their order matters: the
// first NIS line that matches a name decides.
func joinOtherLines(before, now, lines []line) []line {
	lines = slices.DeleteFunc(lines, func(l line) bool { return !l.isAccount() && l.isIn(before) && !l.isIn(now) })
	inAll := func(l line) bool { return !l.isAccount() && l.isIn(before) && l.isIn(now) && l.isIn(lines) }
	shared := func(all []line) []line {
		return slices.DeleteFunc(slices.Clone(all), func(l line) bool { return !inAll(l) })
	}
	if order := shared(now); !slices.EqualFunc(order, shared(before), slices.Equal) && len(order) == len(shared(lines)) {
		reordered := slices.Clone(lines)
		for i, l := range lines {
			if inAll(l) {
				reordered[i], order = order[0], order[1:]
			}
		}
		lines = reordered
	}
	at := len(lines) // a new line goes before the one that follows it in now
	for _, l := range slices.Backward(now) {
		isSame := func(other line) bool { return slices.Equal(l, other) || l.isAccount() && l[0] == other[0] }
		if i := slices.IndexFunc(lines, isSame); i >= 0 && l[0] != "" {
			at = min(at, i)
		} else if i < 0 && !l.isAccount() && !l.isIn(before) {
			// An exclusion must also come before the inclusions that only this file has.
			ownInclusion := slices.IndexFunc(lines[:at], func(other line) bool { return strings.HasPrefix(other[0], "+") && !other.isIn(now) })
			if strings.HasPrefix(l[0], "-") && ownInclusion >= 0 {
				at = ownInclusion
			}
			lines = slices.Insert(lines, at, l)
		}
	}
	return lines
}

func (l line) isIn(lines []line) bool {
	return slices.ContainsFunc(lines, func(other line) bool { return slices.Equal(l, other) })
}

func without(some []string, others ...[]string) []string {
	all := slices.Concat(others...)
	return slices.DeleteFunc(slices.Clone(some), func(name string) bool { return slices.Contains(all, name) })
}

// Complete returns those of the joined files that must change so that an account arrives whole, if it
// was changed or put to use between common and changed, and so that a user who was removed goes whole.
// What changed still has of such a user stays: the account may have moved to a directory server.
func Complete(common, changed, joined Texts) Texts {
	users, groups := putToUse(common, changed)
	removed := without(names(common["/etc/passwd"]), names(changed["/etc/passwd"]))
	completed := Texts{}
	for path, text := range joined {
		needed, lines, now := groups, parse(text), parse(changed[path])
		if slices.Contains(userFiles, path) {
			needed, lines = users, slices.DeleteFunc(lines, func(l line) bool { return slices.Contains(removed, l[0]) && find(now, l[0]) == nil })
		}
		present := slices.Clone(lines)
		for _, l := range now {
			if slices.Contains(needed, l[0]) && find(present, l[0]) == nil {
				lines = insert(lines, l)
			}
		}
		whole := unsplit(path, now)
		for _, l := range lines {
			gone := without(removed, find(whole, l[0]).members())
			if members := without(l.members(), gone); slices.Contains(groupFiles, path) && len(members) < len(l.members()) {
				l[membersField] = strings.Join(members, ",")
			}
		}
		if !slices.EqualFunc(lines, parse(text), slices.Equal) {
			completed[path] = format(lines)
		}
	}
	return completed
}

func names(text []byte) (all []string) {
	for _, l := range parse(text) {
		if l.isAccount() {
			all = append(all, l[0])
		}
	}
	return all
}

// putToUse returns the accounts that have changed, the new members of groups, and the primary groups of those users.
func putToUse(common, changed Texts) (users, groups []string) {
	for _, path := range Files {
		before := parseDistinct(path, common[path])
		for _, l := range parseDistinct(path, changed[path]) {
			switch old := find(before, l[0]); {
			case !l.isAccount() || slices.Equal(l, old):
			case slices.Contains(userFiles, path):
				users = append(users, l.name())
			default:
				groups, users = append(groups, l.name()), append(users, without(l.members(), old.members())...)
			}
		}
	}
	primary := map[uint32]bool{}
	for _, user := range parse(changed["/etc/passwd"]) {
		if id, valid := user.number(primaryGroupField); valid && slices.Contains(users, user[0]) {
			primary[id] = true
		}
	}
	for _, group := range parse(changed["/etc/group"]) {
		if id, valid := group.number(idField); valid && primary[id] {
			groups = append(groups, group[0])
		}
	}
	return users, groups
}

// Covers reports whether an account file has every line of another.
func Covers(text, other []byte) bool {
	lines := parse(text)
	return !slices.ContainsFunc(parse(other), func(l line) bool { return !l.isIn(lines) })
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
		hasBoth := func(part []byte) bool {
			first, ok1 := find(parse(part), holder).number(idField)
			second, ok2 := find(parse(part), l[0]).number(idField)
			return ok1 && ok2 && first == second
		}
		if taken && !slices.ContainsFunc(parts, hasBoth) {
			return holder, l[0]
		}
		holders[id] = l[0]
	}
	return "", ""
}
