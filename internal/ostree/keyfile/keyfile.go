// Package keyfile edits GLib key files, such as a repository's config and a deployment's origin.
// Groups, keys and comments that it is not asked to change are written back as they were.
package keyfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
)

// File is a key file. The zero File is empty.
type File struct {
	groups []*group
	byName map[string]*group
}

type group struct {
	name  string // empty for the comments before the first group
	lines []line
}

// line is a key with its escaped value, or, without a key, a comment.
type line struct{ key, text string }

// Load reads a key file. A missing one is empty.
func Load(path string) (*File, error) {
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	f, err := Parse(string(data))
	if err != nil {
		return nil, fmt.Errorf("%s:%w", path, err)
	}
	return f, nil
}

// Parse reads the text of a key file. An error starts with the line's number.
func Parse(text string) (*File, error) {
	f := &File{}
	current := f.ensure("")
	for i, raw := range strings.Split(strings.TrimPrefix(text, "\ufeff"), "\n") {
		trimmed := strings.TrimLeft(strings.TrimRight(raw, "\r"), " \t\r")
		heading := strings.TrimRight(trimmed, " \t")
		key, value, isEntry := strings.Cut(trimmed, "=")
		switch {
		case heading == "":
		case trimmed[0] == '#':
			current.lines = append(current.lines, line{text: trimmed})
		case len(heading) > 2 && heading[0] == '[' && heading[len(heading)-1] == ']':
			current = f.ensure(heading[1 : len(heading)-1])
		case isEntry && key != "" && key[0] != '[' && current.name != "":
			current.set(strings.TrimRight(key, " \t"), strings.TrimLeft(value, " \t"))
		default:
			return nil, fmt.Errorf("%d: expected [group] or key=value", i+1)
		}
	}
	return f, nil
}

func (f *File) find(name string) *group {
	if g := f.byName[name]; g != nil {
		return g
	}
	return &group{}
}

func (f *File) ensure(name string) *group {
	if !f.HasGroup(name) {
		if f.byName == nil {
			f.byName = map[string]*group{}
		}
		f.byName[name] = &group{name: name}
		f.groups = append(f.groups, f.byName[name])
	}
	return f.find(name)
}

func (g *group) index(key string) int {
	return slices.IndexFunc(g.lines, func(l line) bool { return l.key == key })
}

func (g *group) set(key, escaped string) {
	if i := g.index(key); i >= 0 {
		g.lines[i].text = escaped
	} else {
		g.lines = append(g.lines, line{key, escaped})
	}
}

var (
	escaper   = strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", `\r`, "\t", `\t`)
	unescaper = strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\r`, "\r", `\t`, "\t", `\s`, " ")
)

// Get returns a value, or "" when the key is missing.
func (f *File) Get(groupName, key string) string {
	g := f.find(groupName)
	if i := g.index(key); i >= 0 {
		return unescaper.Replace(g.lines[i].text)
	}
	return ""
}

// Bool returns a boolean value, or fallback when the key is missing.
func (f *File) Bool(groupName, key string, fallback bool) bool {
	switch strings.TrimSpace(f.Get(groupName, key)) {
	case "true", "1":
		return true
	case "false", "0":
		return false
	}
	return fallback
}

// Set stores a value, escaped so that it stays one value. An empty value removes the key.
func (f *File) Set(groupName, key, value string) {
	if value == "" {
		g := f.find(groupName)
		g.lines = slices.DeleteFunc(g.lines, func(l line) bool { return l.key == key })
		return
	}
	value = escaper.Replace(value)
	if value[0] == ' ' {
		value = `\s` + value[1:]
	}
	f.ensure(groupName).set(key, value)
}

// HasGroup reports whether the group exists.
func (f *File) HasGroup(name string) bool { return f.byName[name] != nil }

// RemoveGroup deletes a group with its keys.
func (f *File) RemoveGroup(name string) {
	delete(f.byName, name)
	f.groups = slices.DeleteFunc(f.groups, func(g *group) bool { return g.name == name })
}

// Groups lists the groups in the file's order.
func (f *File) Groups() []string {
	var names []string
	for _, g := range f.groups {
		if g.name != "" {
			names = append(names, g.name)
		}
	}
	return names
}

// Keys lists the keys of a group in the file's order.
func (f *File) Keys(groupName string) []string {
	var keys []string
	for _, l := range f.find(groupName).lines {
		if l.key != "" {
			keys = append(keys, l.key)
		}
	}
	return keys
}

// Clone returns a copy that can be changed on its own.
func (f *File) Clone() *File {
	clone := &File{}
	for _, g := range f.groups {
		clone.ensure(g.name).lines = slices.Clone(g.lines)
	}
	return clone
}

// Bytes returns the file's text.
func (f *File) Bytes() []byte {
	var out []byte
	for _, g := range f.groups {
		if g.name != "" {
			if len(out) > 0 {
				out = append(out, '\n')
			}
			out = fmt.Appendf(out, "[%s]\n", g.name)
		}
		for _, l := range g.lines {
			if l.key != "" {
				out = append(out, l.key+"="...)
			}
			out = append(out, l.text+"\n"...)
		}
	}
	return out
}
