//go:build boot || bench

package e2e

import (
	"path/filepath"
	"testing"
)

// debianTree returns the root filesystem of manifests/debian, which is built once and kept.
func debianTree(t *testing.T) string {
	need(t, "root", "mmdebstrap")
	dir := filepath.Join(cacheDir, "debian-rootfs")
	(&machine{t: t, dir: scratch}).run(filepath.Join(checkout, "manifests/debian/build-rootfs.sh"), dir)
	return dir
}
