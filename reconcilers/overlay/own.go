package overlay

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"reconcile/internal/config/files"
	"reconcile/internal/pass"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// findOwnSources marks the files of the running system that are declared with themselves as their content.
func findOwnSources(_ context.Context, p *pass.Pass) {
	booted := p.Sysroot.Booted
	if booted == nil || p.Desired.Stateroots[booted.Stateroot] == nil {
		return
	}
	stateroot, readlink := p.Desired.Stateroots[booted.Stateroot], rootpath.Once(readRootsLink)
	mark := func(e *files.Entry) bool {
		if e.Content.IsOwn = e.Source != "" && isSamePlace(e.Source, e.Path, readlink); e.Content.IsOwn {
			e.Perm &^= 0o6000
		}
		return e.Content.IsOwn
	}
	for i := range stateroot.Composed {
		mark(&stateroot.Composed[i])
	}
	for i := range stateroot.Files {
		if e := &stateroot.Files[i]; mark(e) {
			p.Note(pass.IDOf(e.Claims[0].Resource), fmt.Sprintf("%s: warning: %s is its own source, so whoever can change it decides its content, "+
				"and can stop upgrades by deleting it; it gets no setuid or setgid bit; name a copy of it instead", e.Claims[0].Position, e.Path))
		}
	}
}

// readRootsLink fails at an account's symlink, so that no account decides what counts as the same place.
func readRootsLink(name string) (string, error) {
	info, err := inode.Read(name)
	if info.Mode.IsSymlink() && info.IsAccounts() {
		return "", errors.ErrUnsupported
	}
	return info.Target, err
}

// isSamePlace reports whether a source leads to a declared path of /etc or /var, perhaps by way of the sysroot.
func isSamePlace(source, declared string, readlink rootpath.Readlink) bool {
	source, err1 := filepath.Abs(source)
	declared, err2 := rootpath.ResolveParent(declared, readlink)
	if err1 != nil || err2 != nil || !rootpath.Under(declared, "/etc") && !rootpath.Under(declared, "/var") {
		return false
	}
	if source == declared {
		return true
	}
	source, err := rootpath.Resolve(source, readlink)
	if err != nil || filepath.Base(source) != filepath.Base(declared) {
		return false
	}
	first, err1 := os.Stat(filepath.Dir(source))
	second, err2 := os.Stat(filepath.Dir(declared))
	return err1 == nil && err2 == nil && os.SameFile(first, second)
}
