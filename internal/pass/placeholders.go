package pass

import (
	"bytes"
	"fmt"
	"path"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/template"
)

// Variables is what there is to know about the variables beside their values.
type Variables struct {
	// Private holds the names whose values come from a private file.
	Private map[string]bool
	// Failed is a document that could not be read, so that any value may be wrong.
	Failed v1.ID
	// Elsewhere returns the names that only other nodes have, each with the place of a definition.
	Elsewhere func() map[string]v1.Position
}

// SetVariables gives the placeholders their values. It comes before any other kind's Declare.
func SetVariables(d *Desired, values map[string]string, about Variables) {
	d.Variables, d.variables = values, about
}

// IsVariable reports whether any node defines a name.
func IsVariable(d *Desired, name string) bool {
	_, isDefined := d.Variables[name]
	return isDefined || d.definitionOf(name).File != ""
}

func (d *Desired) definitionOf(name string) v1.Position {
	if d.variables.Elsewhere == nil {
		return v1.Position{}
	}
	return d.variables.Elsewhere()[name]
}

// Filler fills in the placeholders of one resource, and fails it for any that it cannot.
type Filler struct {
	*Desired
	For v1.ID
}

// maxRemarks is how many undefined names of one text are reported.
const maxRemarks = 20

// Ready is false, and fails the resource, if the values cannot be trusted.
func (f Filler) Ready() bool {
	failed := f.variables.Failed
	if failed != (v1.ID{}) {
		f.Fail(f.For, fmt.Errorf("it stays as it is, because %s failed", failed))
	}
	return failed == v1.ID{}
}

func (f Filler) failUndefined(position, name string) {
	which := ""
	if at := f.definitionOf(name); at.File != "" {
		which = fmt.Sprintf(" for this node, though %s defines it for others", at)
	}
	f.Fail(f.For, fmt.Errorf("%s: the variable %s is not defined%s; give it a value in a Variables document, or with --var", position, name, which))
}

// privateName returns a private variable that a text refers to, or "".
func (f Filler) privateName(text []byte) string {
	if len(f.variables.Private) == 0 || template.IsBinary(text) {
		return ""
	}
	names := template.Names(text)
	if i := slices.IndexFunc(names, func(name string) bool { return f.variables.Private[name] }); i >= 0 {
		return names[i]
	}
	return ""
}

// Content fills in the text of a file, and tells whether a private value has gone in. Such text may hold
// what only looks like a placeholder.
func (f Filler) Content(text []byte, position func(line int) string) (filled []byte, isPrivate bool) {
	filled, undefined, err := template.Expand(text, f.Variables)
	if err != nil {
		f.Fail(f.For, fmt.Errorf("%s: %w", position(1), err))
	}
	f.warnOfSpaces(text, position)
	faults, warnings := 0, 0
	for _, u := range undefined {
		isFault := u.Fatal || IsVariable(f.Desired, u.Name)
		switch {
		case isFault && faults < maxRemarks:
			faults++
			f.failUndefined(position(u.Line), u.Name)
		case !isFault && warnings < maxRemarks:
			warnings++
			Warn(f.Desired, f.For, position(u.Line), "%s is not defined, so <[%[1]s]> is left as it is", u.Name)
		}
	}
	return filled, f.privateName(text) != ""
}

// warnOfSpaces speaks of the first variable in a text that is written as in other template languages.
func (f Filler) warnOfSpaces(text []byte, position func(line int) string) {
	for name, before := range template.Spaced(text) {
		if IsVariable(f.Desired, name) {
			Warn(f.Desired, f.For, position(1+bytes.Count(before, []byte("\n"))), "%s is not filled in where it has spaces inside the brackets; write <[%[1]s]>", name)
			return
		}
	}
}

// Text fills in a field that anyone can see, such as a kernel argument. It is false if that failed.
func (f Filler) Text(position, text string) (string, bool) {
	if !strings.Contains(text, "<[") {
		return text, true
	}
	if !f.Ready() {
		return text, false
	}
	f.warnOfSpaces([]byte(text), func(int) string { return position })
	if name := f.privateName([]byte(text)); name != "" {
		f.Fail(f.For, fmt.Errorf("%s: %s comes from a private file, and here anyone could read it; define it in a file that is not private, or with --var", position, name))
		return text, false
	}
	filled, undefined, err := template.Expand([]byte(text), f.Variables)
	if err != nil {
		f.Fail(f.For, fmt.Errorf("%s: %w", position, err))
	}
	for _, u := range undefined {
		f.failUndefined(position, u.Name)
	}
	return string(filled), err == nil && len(undefined) == 0
}

// Checked is Text for a field whose value must pass a check once it is filled in.
func (f Filler) Checked(position, text, must string, holds func(string) bool) (string, bool) {
	filled, ok := f.Text(position, text)
	if ok && filled != text && !holds(filled) {
		f.Fail(f.For, fmt.Errorf("%s: %s becomes %.80q; it must be %s", position, text, filled, must))
		return text, false
	}
	return filled, ok
}

// Path fills in a path of the target, and cleans it.
func (f Filler) Path(position, name string) (string, bool) {
	filled, ok := f.Checked(position, name, "an absolute path, without .. in it", v1.IsTargetPath)
	if ok && filled != name {
		// With an empty value, /var/lib/<[APP]> would be all of /var/lib.
		for part := range strings.SplitSeq(name, "/") {
			_, isName := f.Checked(position, part, "the name of a file or folder", func(s string) bool { return path.Clean("/"+s) != "/" })
			ok = ok && isName
		}
	}
	return path.Clean(filled), ok
}

// Owner fills in user:group.
func (f Filler) Owner(position, owner string) (string, bool) {
	return f.Checked(position, owner, "user:group, user or :group, each a name or a number", func(s string) bool {
		return v1.IsOwner(s) && strings.HasPrefix(s, ":") == strings.HasPrefix(owner, ":")
	})
}
