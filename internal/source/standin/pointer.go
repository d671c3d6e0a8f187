// Package standin finds what a git checkout has in place of content that was never fetched: Git LFS
// pointers, and the empty folders of submodules.
package standin

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"regexp"
)

// ErrPointer says that a file is not the content that it stands for.
var ErrPointer = errors.New("it is a Git LFS pointer, and not the file itself; install git-lfs, and run `git lfs pull` in the checkout")

var pointer = regexp.MustCompile(`^version https://(git-lfs|hawser)\.github\.com/spec/v1\r?\n(ext-.*\n)*oid sha256:[0-9a-f]{64}\r?\nsize \d+\s*$`)

// MayBePointer reports whether a file of this size is worth looking into.
func MayBePointer(size int64) bool { return size >= 120 && size < 1024 }

// IsPointer reports whether the whole content of a file is a pointer.
func IsPointer(content []byte) bool {
	return MayBePointer(int64(len(content))) && bytes.HasPrefix(content, []byte("version ")) && pointer.Match(content)
}

// CheckFile fails for a pointer. Any other fault is left to whoever reads the file.
func CheckFile(path string) error {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || !MayBePointer(info.Size()) {
		return nil
	}
	if content, _ := os.ReadFile(path); IsPointer(content) {
		return fmt.Errorf("%s: %w", path, ErrPointer)
	}
	return nil
}
