package gvariant

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestEncoding(t *testing.T) {
	for want, got := range map[string]Value{
		"ab\x00c\x00\x03\x05":                             Array(MustType("as"), String("ab"), String("c")),
		"a\x00\x00\x00\x00\x00\x01\x02\x02":               Tuple(MustType("(su)"), String("a"), Uint32BE(0x102)),
		"\x01\x00\x00\x00\x00\x00\x00\x07":                Tuple(MustType("(bu)"), Value{MustType("b"), []byte{1}}, Uint32BE(7)),
		"k\x00\x00\x00\x00\x00\x00\x00v\x00\x00s\x02\x0d": Dict{"k": String("v")}.Encode(),
	} {
		if string(got.Data) != want {
			t.Errorf("%s is %q, not %q", got.Type, got.Data, want)
		}
	}
}

// The sizes straddle the points at which offsets grow from one byte to two, and to four.
func TestStringsComeBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var texts []string
		var values []Value
		for _, size := range rapid.SliceOf(rapid.OneOf(rapid.IntRange(0, 9), rapid.IntRange(240, 260), rapid.IntRange(65520, 65540))).Draw(t, "sizes") {
			texts = append(texts, strings.Repeat("x", size))
			values = append(values, String(texts[len(texts)-1]))
		}
		dict, err := Dict{"list": Array(MustType("as"), values...), "z": String("last")}.Encode().Dict()
		if err != nil || dict.Text("z") != "last" {
			t.Fatalf("%v, %v", dict, err)
		}
		if got, err := dict["list"].Texts(); err != nil || !slices.Equal(got, texts) {
			t.Fatalf("got %d strings of %d: %v", len(got), len(texts), err)
		}
	})
}

func TestBadTypes(t *testing.T) {
	for _, signature := range []string{"", "a", "(s", "{s}", "ss", "Z", strings.Repeat("a", 100) + "s"} {
		if _, err := ParseType(signature); err == nil {
			t.Errorf("%q was taken for a type", signature)
		}
	}
}

// walk splits a value as far as it goes, and checks that no part is more than its whole.
func walk(t *testing.T, v Value, budget *int) {
	fields, _ := v.Fields()
	elements, _ := v.Elements()
	size := 0
	for _, part := range append(fields, elements...) {
		if size += len(part.Data); size > len(v.Data) || !bytes.Contains(v.Data, part.Data) {
			t.Fatalf("the parts of %s do not lie inside it", v.Type)
		}
		if *budget--; *budget > 0 {
			walk(t, part, budget)
		}
	}
	if text, err := v.Text(); err == nil && !bytes.Equal(String(text).Data, v.Data) {
		t.Fatalf("%q was read as %q", v.Data, text)
	}
	dict, _ := v.Dict()
	for _, value := range dict {
		walk(t, value, budget)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add("a{sv}", Dict{"a": String("b"), "c": Dict{"d": Uint64BE(1)}.Encode()}.Encode().Data)
	f.Add("(a(say)a(sayay))", []byte("a\x00\x01\x02\x04\x05"))
	f.Add("a(uy)", make([]byte, 16))
	f.Fuzz(func(t *testing.T, signature string, data []byte) {
		if parsed, err := ParseType(signature); err == nil {
			walk(t, Value{parsed, data}, new(10_000))
		}
	})
}
