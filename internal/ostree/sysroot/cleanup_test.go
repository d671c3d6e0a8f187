package sysroot

import (
	"os"
	"path/filepath"
	"testing"

	"reconcile/internal/sys/filetree"
)

func TestAReinstallKeepsVarAndWhatWasSetAside(t *testing.T) {
	root := t.TempDir()
	stays := map[string]bool{
		"ostree/deploy/edge/var/data": true, "ostree/reconcile/aside/item/copy": true,
		"ostree/deploy/edge/deploy/a.0/etc": false, "ostree/reconcile/stateroots/edge/var": false, "ostree/repo/objects": false, "boot/loader": false,
	}
	for path := range stays {
		if err := os.MkdirAll(filepath.Join(root, path), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	if err := WipeAllButVar(root); err != nil {
		t.Fatal(err)
	}
	for path, want := range stays {
		if filetree.Exists(filepath.Join(root, path)) != want {
			t.Errorf("that %s stays should be %t", path, want)
		}
	}
}
