package accounts

import (
	"slices"
	"strings"
)

// A name can stand on several lines. Those of a group that differ only in their members are one group, which
// the shadow tools split anew on every change. Otherwise the first line counts, and the others are left alone.

// isPartOf reports whether two lines of a file belong to one group.
func (l line) isPartOf(path string, other line) bool {
	return l.isAccount() && slices.Contains(groupFiles, path) && len(l) > membersField && len(other) > membersField &&
		slices.Equal(l[:membersField], other[:membersField])
}

// unsplit returns the lines with each group on one.
func unsplit(path string, lines []line) (whole []line) {
	first := map[string]int{}
	for _, l := range lines {
		at, seen := first[l[0]]
		if seen && l.isPartOf(path, whole[at]) {
			whole[at][membersField] = strings.Join(slices.Concat(whole[at].members(), without(l.members(), whole[at].members())), ",")
			continue
		}
		if !seen {
			first[l[0]] = len(whole)
		}
		whole = append(whole, slices.Clone(l))
	}
	return whole
}

// splitAsIn undoes unsplit for the groups that are still as in the original lines.
func splitAsIn(path string, original, lines []line) (split []line) {
	whole := unsplit(path, original)
	if len(whole) == len(original) {
		return lines
	}
	for _, l := range lines {
		parts := slices.DeleteFunc(slices.Clone(original), func(part line) bool { return !part.isPartOf(path, l) })
		if len(parts) < 2 || !slices.Equal(l, find(whole, l[0])) {
			parts = []line{l}
		}
		split = append(split, parts...)
	}
	return split
}

// parseDistinct gives each line a name of its own: it gets a colon for every earlier one of that name.
func parseDistinct(path string, text []byte) []line {
	lines, seen := unsplit(path, parse(text)), map[string]int{}
	for _, l := range lines {
		if name := l[0]; l.isAccount() {
			l[0] += strings.Repeat(":", seen[name])
			seen[name]++
		}
	}
	return lines
}

// name is that of a line from parseDistinct.
func (l line) name() string { return strings.TrimRight(l[0], ":") }
