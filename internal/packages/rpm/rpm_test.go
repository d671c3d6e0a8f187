package rpm

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"reconcile/internal/source/keys"
)

func TestVersionOrder(t *testing.T) {
	ascending := ParsePackages(`a-0.9-1.noarch a-1.0~rc1-1.noarch a-1.0-1.noarch a-1.0-2.noarch a-1.0-10.noarch a-1.0^git1-1.noarch
		a-1.0a-1.noarch a-1.0.1-1.noarch a-1.9-1.noarch a-1.10-1.noarch a-2:0.1-1.noarch a-10:0.1-1.noarch`)
	if len(ascending) != 12 {
		t.Fatal(ascending)
	}
	for i, a := range ascending {
		for j, b := range ascending {
			if got := Compare(a, b); got != cmp.Compare(i, j) {
				t.Errorf("%s against %s is %d", a, b, got)
			}
		}
	}
}

func FuzzParsePackage(f *testing.F) {
	f.Add("lib-c++-02:1.0~a-3.el9.x86_64")
	f.Fuzz(func(t *testing.T, text string) {
		p, err := ParsePackage(text)
		if again, _ := ParsePackage(p.String()); err == nil && (again != p || !filepath.IsLocal(p.StoredName()) || strings.Contains(p.StoredName(), "/")) {
			t.Fatalf("%q gave %#v", text, p)
		}
	})
}

func FuzzCheck(f *testing.F) {
	header := "\x8e\xad\xe8\x01\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x08" + "\x00\x00\x03\xe8\x00\x00\x00\x06\x00\x00\x00\x00\x00\x00\x00\x01" + "name\x00\x00\x00\x00"
	f.Add([]byte("\xed\xab\xee\xdb" + strings.Repeat("\x00", 92) + header + header))
	f.Fuzz(func(t *testing.T, data []byte) {
		path := filepath.Join(t.TempDir(), "a.rpm")
		if err := os.WriteFile(path, data, 0o644); err != nil {
			t.Fatal(err)
		}
		if file, err := Check(path, keys.Keyring{}); err == nil && !file.IsAt(path) || err != nil && !strings.HasPrefix(err.Error(), path) {
			t.Fatalf("%v, %v", file, err)
		}
	})
}
