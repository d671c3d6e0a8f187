package gitsource

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/ostree/object"
	"reconcile/internal/source/download"
	"reconcile/internal/sys/filetree"
)

// submodule is a repository that is checked out inside another, at the commit that the other names.
type submodule struct {
	repository
	commit Revision
}

// maxNesting is far above real use.
const maxNesting = 16

func (c *Clone) modulesDir() string { return filepath.Join(c.dir, "modules") }

// module is a section of .gitmodules.
type module struct{ url, update string }

// modules reads a revision's .gitmodules, by path.
func (r repository) modules(ctx context.Context, revision Revision) (map[string]module, error) {
	entries, err := r.list(ctx, "config", "-z", "--no-includes", "--blob", string(revision)+":.gitmodules", "--list")
	settings := map[string]string{}
	for _, entry := range entries {
		key, value, _ := strings.Cut(entry, "\n")
		settings[key] = value
	}
	byPath := map[string]module{}
	for key, name := range settings {
		if section, isPath := strings.CutSuffix(key, ".path"); isPath {
			byPath[path.Clean(name)] = module{settings[section+".url"], settings[section+".update"]}
		}
	}
	return byPath, err
}

func (c *Clone) checkOutSubmodules(ctx context.Context, parent repository, revision Revision, gitlinks map[string]Revision, depth int) error {
	if len(gitlinks) == 0 {
		return nil
	}
	if depth == maxNesting {
		return fmt.Errorf("submodules are nested more than %d deep", maxNesting)
	}
	modules, readErr := parent.modules(ctx, revision)
	for _, name := range slices.Sorted(maps.Keys(gitlinks)) {
		var err error
		switch m, tree := modules[name], filepath.Join(parent.tree, name); {
		case m.url == "":
			err = errors.Join(errors.New(".gitmodules has no URL for it; add it with `git submodule add URL PATH`, or commit its files themselves"), readErr)
		case m.update == "none":
			// git leaves it empty too. Manifests that need it are refused when they are read.
			err = filetree.RemoveEntries(tree, func(string) bool { return true })
		default:
			err = c.checkOutSubmodule(ctx, c.submoduleAt(tree, parent, m.url, gitlinks[name]), depth)
		}
		if err != nil {
			return fmt.Errorf("the submodule %s: %w", name, err)
		}
	}
	return nil
}

func (c *Clone) submoduleAt(tree string, parent repository, url string, commit Revision) submodule {
	name := object.Sum([]byte(strings.TrimPrefix(tree, c.Dir()))).Short()
	r := repository{clone: c, gitDir: filepath.Join(c.modulesDir(), name), tree: tree, url: resolveURL(parent.url, url)}
	// git keeps a server from naming this machine's own repositories. One that is local itself may.
	if filepath.IsAbs(parent.url) || strings.HasPrefix(parent.url, "file://") {
		r = r.with("protocol.file.allow=always")
	}
	return submodule{r, commit}
}

// resolveURL reads a submodule's URL as git does: one that starts with ./ or ../ goes on from its parent's.
func resolveURL(parent, url string) string {
	if !strings.HasPrefix(url, "./") && !strings.HasPrefix(url, "../") {
		return url
	}
	start := 0 // of the path
	if scheme, rest, isURL := strings.Cut(parent, "://"); isURL {
		start = len(scheme+"://") + strings.Index(rest+"/", "/")
		return parent[:start] + path.Join("/", parent[start:], url)
	}
	if host, _, isSSH := strings.Cut(parent, ":"); isSSH && !strings.Contains(host, "/") {
		start = len(host + ":")
	}
	return parent[:start] + path.Join(parent[start:], url)
}

func (c *Clone) checkOutSubmodule(ctx context.Context, s submodule, depth int) error {
	if info, err := os.Lstat(s.tree); err != nil || !info.IsDir() {
		return errors.New("git has made no folder for it")
	}
	if err := s.repair(ctx); err != nil {
		return err
	}
	if err := s.obtain(ctx); err != nil {
		return err
	}
	c.submodules = append(c.submodules, s)
	return c.checkOut(ctx, s.repository, s.commit, depth+1)
}

// obtain fetches the submodule's commit. If that is stored, it needs no network.
func (s submodule) obtain(ctx context.Context) error {
	for _, ref := range []string{fetchedRef, goodRef} {
		if stored, _ := s.resolve(ctx, ref); stored == s.commit { // it fails if there is none
			return nil
		}
	}
	exact := "+" + string(s.commit) + ":" + fetchedRef
	if s.fetch(ctx, exact) == nil {
		return nil
	}
	// An older server hands out only what a ref names.
	if err := s.fetch(ctx, "+refs/heads/*:refs/search/heads/*", "+refs/tags/*:refs/search/tags/*"); err != nil {
		return err
	}
	if _, err := s.git(ctx, "update-ref", fetchedRef, string(s.commit)); err != nil {
		return fmt.Errorf("%s has no commit %.12s; push it there", download.Redact(s.url), s.commit)
	}
	return nil
}

// dropSubmodules removes the repositories that are not checked out, as far as mayGo allows.
func (c *Clone) dropSubmodules(mayGo func(repository) bool) error {
	return filetree.RemoveEntries(c.modulesDir(), func(name string) bool {
		r := repository{clone: c, gitDir: filepath.Join(c.modulesDir(), name), tree: c.Dir()}
		return !slices.ContainsFunc(c.submodules, func(s submodule) bool { return s.gitDir == r.gitDir }) && mayGo(r)
	})
}
