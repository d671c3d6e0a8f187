package filetree

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/inode"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func TestOnlyLinksThatNoAccountCouldHaveMadeAreFollowed(t *testing.T) {
	for mode, followed := range map[os.FileMode]bool{0o755: true, 0o775: false, 0o757: false, 0o777 | os.ModeSticky: false} {
		t.Chdir(t.TempDir())
		must(t, os.Mkdir("home", 0o700), os.Chmod("home", mode), os.Mkdir("real", 0o755), os.Symlink("../real", "home/link"), os.WriteFile("file", nil, 0o600))
		err := Replace("file", "home/link/file", false)
		if Exists("real/file") != followed || errors.Is(err, ErrUntrustedLink) == followed {
			t.Errorf("in a folder of mode %v: %v", mode, err)
		}
	}
}

func TestAddMissingStaysOutOfLinksAndReplacesNothing(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"from/linked/a", "from/both/new", "from/both/old", "to/both/old"} {
		must(t, os.MkdirAll(filepath.Dir(name), 0o755), os.WriteFile(name, []byte(name), 0o600))
	}
	must(t, os.Mkdir("outside", 0o755), os.Symlink("../outside", "to/linked"))
	added, err := AddMissing("from", "to", func(string) bool { return true })
	old, _ := os.ReadFile("to/both/old")
	if err != nil || !slices.Equal(added, []string{"both/new"}) || Exists("outside/a") || string(old) != "to/both/old" {
		t.Errorf("added %q, with %v; the old file holds %q", added, err, old)
	}
}

func TestCopyGoesBeyondTheLongestPathButNotForEver(t *testing.T) {
	for depth, want := range map[int]error{maxDepth - 1: nil, 3 * maxDepth: ErrTooDeep} {
		top := t.TempDir()
		dir, err := inode.Mkdir(inode.WorkingDir, top+"/from")
		for range depth {
			must(t, err)
			parent := dir
			dir, err = inode.Mkdir(parent, "a-name-of-some-length")
			parent.Close()
		}
		dir.Close()
		if err := Copy(top+"/from", top+"/to"); !errors.Is(err, want) {
			t.Errorf("at depth %d: %v", depth, err)
		}
		if err := Remove(top + "/from"); err != nil || Exists(top+"/from") {
			t.Errorf("at depth %d, it is not removed: %v", depth, err)
		}
	}
}

func TestACopyKeepsHoles(t *testing.T) {
	from, to := filepath.Join(t.TempDir(), "from"), filepath.Join(t.TempDir(), "to")
	file, err1 := os.Create(from)
	_, err2 := file.WriteAt([]byte("first"), 0)
	_, err3 := file.WriteAt([]byte("second"), 20<<20)
	if err := errors.Join(err1, err2, err3, file.Truncate(40<<20), file.Close(), Copy(from, to)); err != nil {
		t.Fatal(err)
	}
	var st unix.Stat_t
	same, err := SameContent(from, to)
	if err := errors.Join(err, unix.Stat(to, &st)); err != nil || !same || st.Blocks > 10<<20/512 {
		t.Errorf("the copy takes %d blocks, and that it is the same is %t: %v", st.Blocks, same, err)
	}
}
