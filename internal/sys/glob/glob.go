// Package glob reads globs as a POSIX shell does. Go's path.Match takes [!a] for "! or a", and knows
// no [[:digit:]].
package glob

import (
	"cmp"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"mvdan.cc/sh/v3/pattern"
)

func match(glob, name string) (bool, error) {
	if !strings.Contains(glob, "[") {
		return path.Match(glob, name)
	}
	expression, err := pattern.Regexp(glob, pattern.EntireString)
	if err != nil {
		return false, err
	}
	return regexp.MatchString(expression, name)
}

// MatchAny reports whether one of the globs matches a name. One that is malformed matches nothing.
func MatchAny(globs []string, name string) bool {
	return slices.ContainsFunc(globs, func(glob string) bool {
		matches, _ := match(glob, name)
		return matches
	})
}

var beyondPOSIX = regexp.MustCompile(`\{.*(,|\.\.).*\}|[?*+@!]\(.*\)`)

// Files returns the paths that a glob matches, sorted. A name that exists stands for itself, and a
// wildcard matches no leading dot. A path without wildcards is returned whether it exists or not.
func Files(glob string) ([]string, error) {
	if _, err := os.Lstat(glob); err == nil {
		return []string{glob}, nil
	}
	dir, last := filepath.Dir(glob), filepath.Base(glob)
	if beyondPOSIX.MatchString(last) {
		return nil, fmt.Errorf("%s: braces and extglob are not read; list each alternative", glob)
	}
	if !pattern.HasMeta(glob, 0) {
		return []string{glob}, nil
	}
	folders, err := Files(dir)
	var paths []string
	for _, folder := range folders {
		entries, _ := os.ReadDir(folder) // as in a shell, what is no folder holds no match
		for _, entry := range entries {
			matches, matchErr := match(last, entry.Name())
			err = cmp.Or(err, matchErr)
			if matches && (entry.Name()[0] != '.' || last[0] == '.') {
				paths = append(paths, filepath.Join(folder, entry.Name()))
			}
		}
	}
	return paths, err
}
