package e2e

import (
	"os"
	"path/filepath"
	"sync"
	"testing"
)

// releasedCommit is the oldest release that today's program must stay compatible with.
const releasedCommit = "a7824df"

// build is the source of one version of reconcile, and the folder that has its binary.
type build struct{ source, bin string }

func today() build { return build{checkout, filepath.Dir(program)} }

// command returns a command line in which `reconcile` is this build's.
func (b build) command(args ...string) []string {
	return append([]string{"env", "PATH=" + b.bin + ":" + os.Getenv("PATH")}, args...)
}

var releasedMutex sync.Mutex

// released builds the release from this repository's history. It is kept in the cache.
func released(t *testing.T) build {
	need(t, "git", "commit:"+releasedCommit)
	releasedMutex.Lock()
	defer releasedMutex.Unlock()
	dir := filepath.Join(cacheDir, "released", releasedCommit)
	m := &machine{t: t, dir: checkout, env: []string{"CGO_ENABLED=0"}}
	if !m.exists(dir) {
		// It appears whole, and another run of the tests may be first.
		m.sh(`mkdir -p "${2%/*}"; new=$(mktemp -d "$2.XXXXXX"); trap 'rm -rf "$new"' EXIT; mkdir "$new/source"
			git -c safe.directory="$PWD" archive -o "$new/archive" $1; tar -xf "$new/archive" -C "$new/source"; rm "$new/archive"
			go build -C "$new/source" -trimpath -buildvcs=false -o ../bin/reconcile ./cmd/reconcile
			mv -T "$new" "$2" || test -d "$2"`, releasedCommit, dir)
	}
	return build{filepath.Join(dir, "source"), filepath.Join(dir, "bin")}
}
