package records

import (
	"os"
	"path/filepath"
	"testing"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
)

func TestSweepStaysOutOfCopies(t *testing.T) {
	s := Store{t.TempDir()}
	stays := map[string]bool{
		"aside":                            false,
		"aside/1/copy":                     false,
		"aside/1/copy/db":                  true,
		"cache/saved/a":                    false,
		"generations/edge/a.0/etc/saved":   false,
		"generations/edge/a.0/etc/saved/1": true,
		"stateroots/edge/var/saved/1/sub":  true,
	}
	temp := func(dir string) string { return filepath.Join(s.path(dir), durable.TempName) }
	for dir := range stays {
		if err := os.MkdirAll(temp(dir), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	if err := s.Sweep(filetree.Remove); err != nil {
		t.Fatal(err)
	}
	for dir, want := range stays {
		if filetree.Exists(temp(dir)) != want {
			t.Errorf("the name in %s should stay: %t", dir, want)
		}
	}
}
