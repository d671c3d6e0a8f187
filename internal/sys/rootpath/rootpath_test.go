package rootpath

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

// Where the kernel can resolve a path inside a root, Resolve comes to the same place.
func TestAgreesWithTheKernel(t *testing.T) {
	parent, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	paths := rapid.Custom(func(t *rapid.T) string {
		return strings.Join(rapid.SliceOfN(rapid.SampledFrom([]string{"", "a", "b", "link", "..", "."}), 2, 4).Draw(t, "parts"), "/")
	})
	compared := 0
	rapid.Check(t, func(t *rapid.T) {
		root, err := os.MkdirTemp(parent, "")
		err = errors.Join(err, os.MkdirAll(root+"/a/b", 0o755), os.Symlink(paths.Draw(t, "top"), root+"/link"), os.Symlink(paths.Draw(t, "inner"), root+"/a/link"))
		dir, openErr := os.Open(root)
		if err := errors.Join(err, openErr); err != nil {
			t.Fatal(err)
		}
		defer dir.Close()
		for _, name := range rapid.SliceOfN(paths, 20, 20).Draw(t, "names") {
			got, err := Dir(root).Join(name)
			if err == nil && !Under(got, root) {
				t.Fatalf("%s leads to %s", name, got)
			}
			if fd, unknown := unix.Openat2(int(dir.Fd()), name, &unix.OpenHow{Flags: unix.O_PATH, Resolve: unix.RESOLVE_IN_ROOT}); unknown == nil {
				want, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", fd))
				if compared++; unix.Close(fd) != nil || got != want {
					t.Fatalf("%s leads to %s, not %s: %v", name, got, want, err)
				}
			}
		}
	})
	if compared == 0 {
		t.Skip("this kernel has no openat2")
	}
}
