package keyfile

import (
	"bytes"
	"slices"
	"testing"
)

func TestKeepsWhatItDoesNotChange(t *testing.T) {
	f, err := Parse("\ufeff# top\r\n[a]\r\n# why\r\n k = v\\tw \r\n[b]\nlist=x;y\\;z\n")
	if err != nil || f.Get("a", "k") != "v\tw " {
		t.Fatalf("%v, %v", f, err)
	}
	f.Set("a", "new", "1")
	if got, want := string(f.Bytes()), "# top\n\n[a]\n# why\nk=v\\tw \nnew=1\n\n[b]\nlist=x;y\\;z\n"; got != want {
		t.Errorf("got %q, not %q", got, want)
	}
}

// No value can add a key or a group.
func FuzzSet(f *testing.F) {
	f.Add(" a\n[evil]\nkey=\\n\r")
	f.Fuzz(func(t *testing.T, value string) {
		file := &File{}
		file.Set("group", "key", value+".")
		again, err := Parse(string(file.Bytes()))
		if err != nil || again.Get("group", "key") != value+"." || len(again.Groups()) != 1 || !slices.Equal(again.Keys("group"), []string{"key"}) {
			t.Fatalf("%q was written as %q: %v", value, file.Bytes(), err)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add("# c\n[core]\nmode = bare\n[remote \"a\"]\nurl=x\n[core]\nmode=b\n")
	f.Fuzz(func(t *testing.T, text string) {
		first, err := Parse(text)
		if err != nil {
			return
		}
		if second, err := Parse(string(first.Bytes())); err != nil || !bytes.Equal(first.Bytes(), second.Bytes()) {
			t.Fatalf("%q does not read as it was written: %v", first.Bytes(), err)
		}
	})
}
