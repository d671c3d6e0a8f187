package kernel

import (
	"slices"
	"strings"
)

// Args is a kernel command line: an ordered list in which a key may repeat.
type Args []string

// ParseArgs splits a command line at white space outside double quotes, and keeps the quotes.
func ParseArgs(line string) Args {
	var args Args
	start, quoted := 0, false
	for i := 0; i <= len(line); i++ {
		switch {
		case i < len(line) && line[i] == '"':
			quoted = !quoted
		case i == len(line) || !quoted && (line[i] == ' ' || line[i] == '\t'):
			if i > start {
				args = append(args, line[start:i])
			}
			start = i + 1
		}
	}
	return args
}

func (a Args) String() string { return strings.Join(a, " ") }

func keyOf(arg string) string {
	key, _, _ := strings.Cut(strings.TrimPrefix(arg, `"`), "=")
	return key
}

// Value returns the last value of a key, which is the one that the kernel uses.
func (a Args) Value(key string) (value string, found bool) {
	for _, arg := range a {
		if keyOf(arg) == key {
			_, value, _ = strings.Cut(arg, "=")
			found = true
		}
	}
	return strings.Trim(value, `"`), found
}

// Minus returns a without one occurrence of each of other's arguments.
func (a Args) Minus(other Args) Args {
	rest := slices.Clone(a)
	for _, arg := range other {
		if i := slices.Index(rest, arg); i >= 0 {
			rest = slices.Delete(rest, i, i+1)
		}
	}
	return rest
}

// WithoutKeysOf returns the arguments whose keys the others do not have.
func (a Args) WithoutKeysOf(others Args) Args {
	return slices.DeleteFunc(slices.Clone(a), func(arg string) bool {
		return slices.ContainsFunc(others, func(other string) bool { return keyOf(other) == keyOf(arg) })
	})
}

// Converge returns the command line that follows current. Arguments that were owned and are no
// longer declared go; a declared key replaces the inherited values of that key; the rest stay. A
// line that has the declared arguments in their order already is returned as it is.
func Converge(current, owned, declared Args) Args {
	kept := current.Minus(owned.WithoutKeysOf(declared))
	inherited := kept.WithoutKeysOf(declared)
	if slices.Equal(kept.Minus(inherited), declared) {
		return kept
	}
	// What follows "--" goes to init, so the kernel's own arguments must come before it.
	end := slices.Index(inherited, "--")
	if end < 0 {
		end = len(inherited)
	}
	return slices.Insert(inherited, end, declared...)
}

// Unquote returns an argument without the quotes that the kernel strips from it.
func Unquote(arg string) string { return strings.ReplaceAll(arg, `"`, "") }
