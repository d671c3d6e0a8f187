package template

import (
	"slices"
	"strings"
	"testing"
)

func TestUndefinedNames(t *testing.T) {
	text, undefined, err := Expand([]byte("<[A]> <[B2]>\n\n<[C]>"), map[string]string{"A": "x\ny"})
	if want := []Undefined{{"B2", 1, false}, {"C", 3, true}}; err != nil || string(text) != "x\ny <[B2]>\n\n<[C]>" || !slices.Equal(undefined, want) {
		t.Errorf("got %q, %v, %v", text, undefined, err)
	}
}

func FuzzExpand(f *testing.F) {
	f.Add("a <[A]> <[<[A]>]> <[B]>", "& | \\1 <[A]>\n")
	f.Fuzz(func(t *testing.T, text, value string) {
		want := strings.ReplaceAll(text, "<[A]>", value)
		if IsBinary([]byte(text)) {
			want = text
		}
		if got, _, err := Expand([]byte(text), map[string]string{"A": value}); string(got) != want && len(want) <= maxSize {
			t.Fatalf("got %q, not %q: %v", got, want, err)
		}
	})
}

func TestNames(t *testing.T) {
	if got := Names([]byte("<[]> <[a b]> <[<[A]>]> <[b_2]><[C] <[é]> <[D")); !slices.Equal(got, []string{"A", "b_2"}) {
		t.Errorf("got %q", got)
	}
}
