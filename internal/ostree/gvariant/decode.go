package gvariant

import (
	"bytes"
	"fmt"
	"unicode/utf8"
)

func (v Value) malformed(why string) error {
	return fmt.Errorf("malformed GVariant of type %.40s: %s", v.Type, why)
}

// Fields splits a tuple or dictionary entry. A field of fixed size always has that size.
func (v Value) Fields() ([]Value, error) {
	t := v.Type
	if t == nil || t.signature[0] != '(' && t.signature[0] != '{' {
		return nil, v.malformed("not a tuple")
	}
	if t.fixedSize != 0 && len(v.Data) != t.fixedSize {
		return nil, v.malformed("wrong size")
	}
	width := offsetWidth(len(v.Data))
	fields := make([]Value, len(t.members))
	position, limit := 0, len(v.Data)
	for i, member := range t.members {
		start := align(position, member.alignment)
		switch {
		case member.fixedSize != 0:
			position = start + member.fixedSize
		case i == len(t.members)-1:
			position = limit
		default:
			if limit -= width; limit < 0 {
				return nil, v.malformed("an offset is missing")
			}
			position = readOffset(v.Data[limit:], width)
		}
		if position < start || position > limit {
			return nil, v.malformed("a field lies outside the value")
		}
		fields[i] = Value{member, v.Data[start:position:position]}
	}
	return fields, nil
}

// Elements splits an array.
func (v Value) Elements() ([]Value, error) {
	if v.Type == nil || v.Type.signature[0] != 'a' {
		return nil, v.malformed("not an array")
	}
	if len(v.Data) == 0 {
		return nil, nil
	}
	element := v.Type.members[0]
	var elements []Value
	if size := element.fixedSize; size != 0 {
		if len(v.Data)%size != 0 {
			return nil, v.malformed("wrong size")
		}
		for start := 0; start < len(v.Data); start += size {
			elements = append(elements, Value{element, v.Data[start : start+size]})
		}
		return elements, nil
	}
	width := offsetWidth(len(v.Data))
	table := readOffset(v.Data[len(v.Data)-width:], width)
	if table < 0 || table >= len(v.Data) || (len(v.Data)-table)%width != 0 {
		return nil, v.malformed("bad offset table")
	}
	// Grown as elements prove valid: the table's length is the input's claim, not a fact.
	elements = make([]Value, 0, min((len(v.Data)-table)/width, 1024))
	position := 0
	for at := table; at < len(v.Data); at += width {
		start := align(position, element.alignment)
		position = readOffset(v.Data[at:], width)
		if position < start || position > table {
			return nil, v.malformed("an element lies outside the value")
		}
		if len(elements) == maxElements {
			return nil, v.malformed("too many elements")
		}
		elements = append(elements, Value{element, v.Data[start:position:position]})
	}
	return elements, nil
}

// maxElements bounds the memory that splitting one array can take.
const maxElements = 1 << 21

func readOffset(data []byte, width int) int {
	offset := 0
	for i := range width {
		offset |= int(data[i]) << (8 * i)
	}
	return offset
}

// Text decodes a string.
func (v Value) Text() (string, error) {
	if !v.Is("s") {
		return "", v.malformed("not a string")
	}
	end := len(v.Data) - 1
	if end < 0 || bytes.IndexByte(v.Data, 0) != end || !utf8.Valid(v.Data) {
		return "", v.malformed("not NUL-terminated UTF-8")
	}
	return string(v.Data[:end]), nil
}

// Texts decodes an array of strings.
func (v Value) Texts() ([]string, error) {
	elements, err := v.Elements()
	if err != nil {
		return nil, err
	}
	texts := make([]string, len(elements))
	for i, element := range elements {
		if texts[i], err = element.Text(); err != nil {
			return nil, err
		}
	}
	return texts, nil
}

// Is reports whether the value has the given type. The zero Value has none.
func (v Value) Is(signature string) bool { return v.Type != nil && v.Type.signature == signature }

// Dict decodes an "a{sv}", unwrapping each value. Of a repeated key the first counts, as in GLib.
func (v Value) Dict() (Dict, error) {
	if !v.Is(DictType.signature) {
		return nil, v.malformed("not a dictionary")
	}
	entries, err := v.Elements()
	if err != nil {
		return nil, err
	}
	dict := Dict{}
	for _, entry := range entries {
		fields, err := entry.Fields()
		if err != nil {
			return nil, err
		}
		key, err := fields[0].Text()
		if err != nil {
			return nil, err
		}
		if _, repeated := dict[key]; repeated {
			continue
		}
		if dict[key], err = fields[1].unwrap(); err != nil {
			return nil, err
		}
	}
	return dict, nil
}

func (v Value) unwrap() (Value, error) {
	split := bytes.LastIndexByte(v.Data, 0)
	if split < 0 || len(v.Data)-split > 1024 {
		return Value{}, v.malformed("no type")
	}
	t, err := ParseType(string(v.Data[split+1:]))
	if err != nil {
		return Value{}, err
	}
	if t.fixedSize != 0 && split != t.fixedSize {
		return Value{}, v.malformed("wrong size")
	}
	return Value{t, v.Data[:split]}, nil
}

// Text returns the string under key, or "" when there is none.
func (d Dict) Text(key string) string {
	text, _ := d[key].Text()
	return text
}
