package overlay

import (
	"errors"
	"os"
	"path/filepath"

	"reconcile/internal/config/files"
	"reconcile/internal/pass"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// findOwnSources marks the files of the running system that are declared with themselves as their content.
func findOwnSources(p *pass.Pass) {
	booted, readlink := p.Sysroot.Booted, rootpath.Once(readRootsLink)
	if booted == nil {
		return
	}
	isOwn := func(e files.Entry) bool { return e.Source != "" && isSamePlace(e.Source, e.Path, readlink) }
	for name, stateroot := range p.Desired.Stateroots {
		// These make the digest for rejections, which must not depend on the stateroot that runs.
		for i, e := range stateroot.Composed {
			stateroot.Composed[i].Content.IsOwn = isOwn(e)
		}
		if name != booted.Stateroot {
			continue
		}
		for i := range stateroot.Files {
			e := &stateroot.Files[i]
			if e.Content.IsOwn = isOwn(*e); e.Content.IsOwn || leadsToItself(*e) {
				e.Perm &^= 0o6000
				pass.WarnOnNode(p, pass.IDOf(e.Claims[0].Resource), e.Claims[0].Position, e.Path+" is its own source, so whoever can change it "+
					"decides its content, and can stop upgrades by deleting it; it gets no setuid or setgid bit; name a copy of it instead")
			}
		}
	}
}

// leadsToItself reports whether a program's source is the program, by whoever's symlinks.
func leadsToItself(e files.Entry) bool {
	if e.Source == "" || e.Perm&0o6000 == 0 {
		return false
	}
	place, err := filepath.EvalSymlinks(e.Path)
	return err == nil && isInEtcOrVar(place) && isSameFile(e.Source, place)
}

func isInEtcOrVar(name string) bool {
	return rootpath.Under(name, "/etc") || rootpath.Under(name, "/var")
}

func isSameFile(a, b string) bool {
	first, err1 := os.Stat(a)
	second, err2 := os.Stat(b)
	return err1 == nil && err2 == nil && os.SameFile(first, second)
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
	source, _ = filepath.Abs(source) // it was read, so there is a working folder
	if source == declared && isInEtcOrVar(declared) {
		return true
	}
	source, err1 := rootpath.Resolve(source, readlink)
	declared, err2 := rootpath.ResolveParent(declared, readlink)
	return err1 == nil && err2 == nil && isInEtcOrVar(declared) && filepath.Base(source) == filepath.Base(declared) && isSameFile(filepath.Dir(source), filepath.Dir(declared))
}
