// Package selinux gives files the labels that a target's own policy asks for. It reads the policy's
// file contexts itself, because a tree that is being imported is not on disk for setfiles to walk.
package selinux

import (
	"cmp"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// Policy maps paths to labels. A nil Policy is that of a system without SELinux, and labels nothing.
type Policy struct {
	rules   []*rule   // the first that matches counts
	aliases [][]alias // at most one of each list is applied
}

type rule struct {
	prefix  string // what every match starts with
	literal bool   // prefix is the whole pattern
	pattern func() (*regexp.Regexp, error)
	only    inode.Mode // 0 for every type of file
	label   []byte     // nil leaves a file unlabelled
}

type alias struct{ from, to string }

// Load reads the policy of a target through read, which gives nil for a missing file.
func Load(read func(path string) ([]byte, error)) (*Policy, error) {
	config, err := read("/etc/selinux/config")
	settings := rootfs.Settings(config)
	if mode := strings.ToLower(settings["SELINUX"]); err != nil || mode != "enforcing" && mode != "permissive" {
		return nil, err
	}
	base := "/etc/selinux/" + cmp.Or(settings["SELINUXTYPE"], "targeted") + "/contexts/files/file_contexts"
	p := &Policy{}
	for _, suffix := range []string{"", ".homedirs", ".local", ".subs", ".subs_dist"} {
		text, err := read(base + suffix)
		switch {
		case err != nil:
			return nil, err
		case text == nil && suffix == "":
			return nil, fmt.Errorf("the tree turns SELinux on but has no %s, so its files cannot be labelled; install the policy, or set SELINUX=disabled in /etc/selinux/config", base)
		case strings.HasPrefix(suffix, ".subs"):
			p.addAliases(string(text))
		default:
			if err := p.addRules(string(text)); err != nil {
				return nil, fmt.Errorf("SELinux policy %s:%w", base+suffix, err)
			}
		}
	}
	// A plain path beats every pattern, and otherwise a later rule beats an earlier one.
	slices.Reverse(p.rules)
	rank := map[bool]int{true: 0, false: 1}
	slices.SortStableFunc(p.rules, func(a, b *rule) int { return rank[a.literal] - rank[b.literal] })
	return p, nil
}

var fileTypes = map[string]inode.Mode{
	"--": inode.Regular, "-d": inode.Directory, "-l": inode.Symlink,
	"-c": unix.S_IFCHR, "-b": unix.S_IFBLK, "-p": unix.S_IFIFO, "-s": unix.S_IFSOCK,
}

func (p *Policy) addRules(text string) error {
	for i, line := range strings.Split(text, "\n") {
		fields := strings.Fields(line)
		if len(fields) == 0 || fields[0][0] == '#' {
			continue
		}
		if len(fields) != 2 && (len(fields) != 3 || fileTypes[fields[1]] == 0) {
			return fmt.Errorf("%d: expected a pattern, a file type and a label", i+1)
		}
		r := &rule{only: fileTypes[fields[1]]}
		r.prefix, r.literal = literalPrefix(fields[0])
		r.pattern = sync.OnceValues(func() (*regexp.Regexp, error) { return regexp.Compile("(?s)^" + fields[0] + "$") })
		if label := fields[len(fields)-1]; label != "<<none>>" {
			r.label = []byte(label + "\x00")
		}
		p.rules = append(p.rules, r)
	}
	return nil
}

func literalPrefix(pattern string) (prefix string, whole bool) {
	if strings.Contains(pattern, "|") {
		// A choice that no parentheses enclose can start with anything.
		if parsed, err := syntax.Parse("^"+pattern+"$", syntax.Perl); err != nil || parsed.Op == syntax.OpAlternate {
			return "", false
		}
	}
	var text []byte
	for i := 0; i < len(pattern); i++ {
		switch c := pattern[i]; {
		case c == '\\' && i+1 < len(pattern) && strings.IndexByte(`.+-[]()*?$^|{}\/`, pattern[i+1]) >= 0:
			i++
		case strings.IndexByte("?*{", c) >= 0:
			return string(text[:max(len(text)-1, 0)]), false // the last character may be absent
		case c == '|':
			return "", false
		case strings.IndexByte(`\.^$+[(`, c) >= 0:
			return string(text), false
		}
		text = append(text, pattern[i])
	}
	return string(text), true
}

func (p *Policy) addAliases(text string) {
	var list []alias
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) == 2 && fields[0][0] != '#' {
			list = slices.Insert(list, 0, alias{fields[0], fields[1]})
		}
	}
	p.aliases = append(p.aliases, list)
}

// Label returns the value of the label attribute for a file, or nil if the policy gives it none.
func (p *Policy) Label(path string, mode inode.Mode) ([]byte, error) {
	if p == nil {
		return nil, nil
	}
	// What was moved to give the tree OSTree's shape is labelled as what it stands for.
	moved := []alias{{"/usr/etc", "/etc"}}
	for _, home := range rootfs.Homes {
		moved = append(moved, alias{home.InVar, home.Path})
	}
	for _, list := range append([][]alias{moved}, p.aliases...) {
		if i := slices.IndexFunc(list, func(a alias) bool { return rootpath.Under(path, a.from) }); i >= 0 {
			path = cmp.Or(strings.TrimSuffix(list[i].to, "/")+path[len(list[i].from):], "/")
		}
	}
	for _, r := range p.rules {
		if r.only != 0 && r.only != mode.Type() || !strings.HasPrefix(path, r.prefix) || r.literal && path != r.prefix {
			continue
		}
		if r.literal {
			return r.label, nil
		}
		if pattern, err := r.pattern(); err != nil {
			return nil, fmt.Errorf("SELinux policy: %w", err)
		} else if pattern.MatchString(path) {
			return r.label, nil
		}
	}
	return nil, nil
}
