// Package gvariant reads and writes GLib's GVariant serialisation, the encoding of OSTree's metadata.
package gvariant

import (
	"errors"
	"fmt"
	"strings"
)

// maxDepth bounds the nesting of a type, so that a hostile signature cannot exhaust the stack.
const maxDepth = 64

// Type is a parsed type signature, such as "a{sv}".
type Type struct {
	signature string
	members   []*Type // the element of an array, or the fields of a tuple
	alignment int
	fixedSize int // 0 when values differ in size
}

// String returns the type's signature.
func (t *Type) String() string { return t.signature }

// MustType parses a signature that is part of the program.
func MustType(signature string) *Type {
	t, err := ParseType(signature)
	if err != nil {
		panic(err)
	}
	return t
}

// ParseType parses one complete type.
func ParseType(signature string) (*Type, error) {
	t, err := parsePrefix(signature, 0)
	if err == nil && t.signature != signature {
		err = errors.New("text follows the type")
	}
	if err != nil {
		return nil, fmt.Errorf("GVariant type %.40q: %w", signature, err)
	}
	return t, nil
}

func parsePrefix(s string, depth int) (*Type, error) {
	if s == "" {
		return nil, errors.New("it ends early")
	}
	if depth > maxDepth {
		return nil, errors.New("it is nested too deeply")
	}
	basic := func(alignment, size int) (*Type, error) {
		return &Type{signature: s[:1], alignment: alignment, fixedSize: size}, nil
	}
	switch s[0] {
	case 'b', 'y':
		return basic(1, 1)
	case 'n', 'q':
		return basic(2, 2)
	case 'i', 'u', 'h':
		return basic(4, 4)
	case 'x', 't', 'd':
		return basic(8, 8)
	case 's', 'o', 'g':
		return basic(1, 0)
	case 'v':
		return basic(8, 0)
	case 'a', 'm':
		element, err := parsePrefix(s[1:], depth+1)
		if err != nil {
			return nil, err
		}
		return &Type{signature: s[:1+len(element.signature)], members: []*Type{element}, alignment: element.alignment}, nil
	case '(':
		return parseTuple(s, ")", depth)
	case '{':
		t, err := parseTuple(s, "}", depth)
		if err == nil && len(t.members) != 2 {
			return nil, errors.New("a dictionary entry has two members")
		}
		return t, err
	}
	return nil, fmt.Errorf("unknown code %q", s[0])
}

func parseTuple(s, closing string, depth int) (*Type, error) {
	t := &Type{alignment: 1}
	end, size, fixed := 1, 0, true
	for !strings.HasPrefix(s[end:], closing) {
		member, err := parsePrefix(s[end:], depth+1)
		if err != nil {
			return nil, err
		}
		t.members = append(t.members, member)
		t.alignment = max(t.alignment, member.alignment)
		fixed = fixed && member.fixedSize != 0
		size = align(size, member.alignment) + member.fixedSize
		end += len(member.signature)
	}
	t.signature = s[:end+1]
	if fixed {
		t.fixedSize = max(1, align(size, t.alignment))
	}
	return t, nil
}

// Member returns the element type of an array (index 0) or the type of a tuple's field.
func (t *Type) Member(index int) *Type { return t.members[index] }

func align(offset, alignment int) int { return (offset + alignment - 1) &^ (alignment - 1) }

// offsetWidth is the size of each framing offset in a container of the given total size.
func offsetWidth(size int) int {
	switch {
	case size <= 0xff:
		return 1
	case size <= 0xffff:
		return 2
	case size <= 0xffffffff:
		return 4
	}
	return 8
}
