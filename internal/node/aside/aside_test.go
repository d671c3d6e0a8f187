package aside

import (
	"os"
	"testing"
)

func TestANameNeedNotBeUTF8(t *testing.T) {
	const name = "/etc/caf\xe9"
	store := Store{dir: t.TempDir()}
	kept, err := store.Keep(Item{Path: name}, func(dest string) error { return os.WriteFile(dest, nil, 0o600) })
	if err != nil {
		t.Fatal(err)
	}
	if items, err := store.List(); err != nil || len(items) != 1 || items[0].Path != name || items[0].Copy != kept.Copy {
		t.Errorf("got %q, %v", items, err)
	}
}
