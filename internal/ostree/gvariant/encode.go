package gvariant

import (
	"encoding/binary"
	"maps"
	"slices"
)

// Value is a serialised value with its type.
type Value struct {
	Type *Type
	Data []byte
}

var (
	stringType  = MustType("s")
	bytesType   = MustType("ay")
	uint32Type  = MustType("u")
	uint64Type  = MustType("t")
	variantType = MustType("v")

	// DictType is "a{sv}", the type of all open-ended metadata.
	DictType = MustType("a{sv}")
)

// String encodes text, which must hold no NUL.
func String(s string) Value { return Value{stringType, append([]byte(s), 0)} }

// Bytes encodes an array of bytes, without copying it.
func Bytes(b []byte) Value { return Value{bytesType, b} }

// Uint32BE encodes a number big-endian, as OSTree stores owners and modes.
func Uint32BE(n uint32) Value { return Value{uint32Type, binary.BigEndian.AppendUint32(nil, n)} }

// Uint64BE encodes a number big-endian, as OSTree stores sizes and times.
func Uint64BE(n uint64) Value { return Value{uint64Type, binary.BigEndian.AppendUint64(nil, n)} }

// Variant wraps a value together with its type.
func Variant(v Value) Value {
	return Value{variantType, slices.Concat(v.Data, []byte{0}, []byte(v.Type.signature))}
}

// Tuple encodes the fields of a tuple or dictionary entry of type t.
func Tuple(t *Type, fields ...Value) Value {
	data, ends := concatenate(fields)
	if t.fixedSize != 0 {
		return Value{t, pad(data, t.fixedSize)}
	}
	// The last field needs no offset: it ends where the offsets begin.
	if fields[len(fields)-1].Type.fixedSize == 0 {
		ends = ends[:len(ends)-1]
	}
	slices.Reverse(ends)
	return Value{t, appendOffsets(data, ends)}
}

// Array encodes the elements of an array of type t.
func Array(t *Type, elements ...Value) Value {
	data, ends := concatenate(elements)
	return Value{t, appendOffsets(data, ends)}
}

// Dict is a decoded "a{sv}".
type Dict map[string]Value

// Encode writes the entries sorted by key, so that equal dictionaries have equal bytes.
func (d Dict) Encode() Value {
	entries := make([]Value, 0, len(d))
	for _, key := range slices.Sorted(maps.Keys(d)) {
		entries = append(entries, Tuple(DictType.Member(0), String(key), Variant(d[key])))
	}
	return Array(DictType, entries...)
}

// concatenate lays values out with their padding, and returns where those of variable size end.
func concatenate(values []Value) (data []byte, ends []int) {
	size := 0
	for _, v := range values {
		size = align(size, v.Type.alignment) + len(v.Data)
	}
	data = make([]byte, 0, size+len(values)*offsetWidth(size))
	ends = make([]int, 0, len(values))
	for _, v := range values {
		data = append(pad(data, align(len(data), v.Type.alignment)), v.Data...)
		if v.Type.fixedSize == 0 {
			ends = append(ends, len(data))
		}
	}
	return data, ends
}

func pad(data []byte, size int) []byte {
	for len(data) < size {
		data = append(data, 0)
	}
	return data
}

func appendOffsets(data []byte, offsets []int) []byte {
	width := 1
	for offsetWidth(len(data)+width*len(offsets)) > width {
		width *= 2
	}
	for _, offset := range offsets {
		for i := range width {
			data = append(data, byte(offset>>(8*i)))
		}
	}
	return data
}
