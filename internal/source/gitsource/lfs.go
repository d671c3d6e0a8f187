package gitsource

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/source/standin"
	"reconcile/internal/sys/subprocess"
)

var gitLFS = subprocess.Tool{Names: []string{"git-lfs"}, Package: "git-lfs"}

// withLFS has git fetch every Git LFS file as it checks it out, whatever this machine's or the
// repository's settings would skip. Without git-lfs it leaves the pointers, for replacePointers to find.
func (r repository) withLFS() repository {
	if _, err := gitLFS.Find(); err != nil {
		return r.with("filter.lfs.process=", "filter.lfs.smudge=", "filter.lfs.clean=", "filter.lfs.required=false")
	}
	return r.with(
		"filter.lfs.process=git-lfs filter-process", "filter.lfs.required=true", "remote.origin.url="+r.url,
		"lfs.fetchinclude=", "lfs.fetchexclude=", "lfs.skipdownloaderrors=false",
	)
}

// replacePointers fetches the Git LFS files that git takes to be up to date, but that were checked out
// when there was no git-lfs, or no attribute for them.
func (r repository) replacePointers(ctx context.Context) error {
	names, err := r.list(ctx, "ls-files", "-z", ":(attr:filter=lfs)")
	if err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return standin.CheckFile(filepath.Join(r.tree, name)) == nil })
	if _, err := gitLFS.Find(); err != nil && len(names) > 0 {
		return fmt.Errorf("%s is kept in Git LFS: %w", names[0], err)
	}
	for _, name := range names {
		file := filepath.Join(r.tree, name)
		if err := os.Remove(file); err != nil {
			return err
		}
		if _, err := r.git(ctx, "checkout-index", "--index", "--", name); err != nil {
			return err
		}
		if standin.CheckFile(file) != nil {
			return fmt.Errorf("git-lfs has not fetched %s", name)
		}
	}
	return nil
}

// pruneLFS removes the objects that neither the newest nor the last good revision has. `git lfs prune`
// would keep them all, as commits that were never pushed.
func (r repository) pruneLFS(ctx context.Context) error {
	stored, _ := filepath.Glob(filepath.Join(r.gitDir, "lfs/objects/*/*/*"))
	if _, err := gitLFS.Find(); err != nil || len(stored) == 0 {
		return nil
	}
	needed := map[string]bool{}
	for _, ref := range []string{fetchedRef, goodRef} {
		revision, _ := r.resolve(ctx, ref) // it fails if there is none
		if revision == "" {
			continue
		}
		lines, err := r.git(ctx, "lfs", "ls-files", "--long", string(revision))
		if err != nil {
			return err
		}
		for line := range strings.Lines(lines) {
			hash, _, _ := strings.Cut(line, " ")
			needed[hash] = true
		}
	}
	for _, object := range stored {
		if needed[filepath.Base(object)] {
			continue
		}
		if err := os.Remove(object); err != nil {
			return err
		}
	}
	return nil
}
