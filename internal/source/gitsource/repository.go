package gitsource

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"reconcile/internal/source/download"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/subprocess"
)

var git = subprocess.Tool{Names: []string{"git"}, Package: "git"}

// repository is the top repository of a clone, or one of its submodules.
type repository struct {
	clone             *Clone
	gitDir, tree, url string
	settings          []string // of git, beside those that all have
}

// with returns the repository with more settings.
func (r repository) with(settings ...string) repository {
	r.settings = slices.Concat(r.settings, settings)
	return r
}

// repair clears up after a git that was killed, and starts afresh if a power cut has damaged the repository.
func (r repository) repair(ctx context.Context) error {
	for _, pattern := range []string{"*.lock", "refs/reconcile/*.lock", "refs/search/*/*.lock", "objects/pack/tmp_*"} {
		leftovers, _ := filepath.Glob(filepath.Join(r.gitDir, pattern))
		for _, path := range leftovers {
			if err := os.Remove(path); err != nil {
				return err
			}
		}
	}
	if filetree.Exists(r.gitDir) {
		if _, err := r.git(ctx, "rev-list", "--objects", "--all", "--quiet"); err == nil || ctx.Err() != nil {
			return err
		}
	}
	if err := errors.Join(filetree.Remove(r.gitDir), os.MkdirAll(filepath.Dir(r.gitDir), 0o700)); err != nil {
		return err
	}
	_, err := r.git(ctx, "init", "--quiet", "--template=")
	return err
}

// limit bounds every run of git, so that a server that hangs cannot hold a node up for good.
const limit = 10 * time.Minute

func (r repository) git(ctx context.Context, args ...string) (string, error) {
	program, err := git.Find()
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it took more than %s", limit))
	defer cancel()
	settings := []string{
		"core.autocrlf=false", "core.eol=lf", "core.attributesFile=/dev/null", "core.symlinks=true", "core.hooksPath=/dev/null",
		"core.fsync=committed", "gc.autoDetach=false", "gc.pruneExpire=1.day.ago", "core.logAllRefUpdates=false",
		"http.lowSpeedLimit=1", "http.lowSpeedTime=60", "gpg.ssh.allowedSignersFile=" + cmp.Or(r.clone.source.AllowedSigners, os.DevNull),
		"submodule.recurse=false",
	}
	line := []string{"--git-dir", r.gitDir, "--work-tree", r.tree}
	for _, setting := range append(settings, r.settings...) {
		line = append(line, "-c", setting)
	}
	cmd := exec.Command(program, append(line, args...)...)
	cmd.Env = append(os.Environ(), "GIT_TERMINAL_PROMPT=0", "LC_ALL=C", "GIT_ATTR_NOSYSTEM=1", "GIT_LFS_SKIP_SMUDGE=0", "GIT_INDEX_FILE="+filepath.Join(r.gitDir, "index"))
	if r.gitDir != r.clone.top.gitDir {
		// A submodule's URL is not the operator's own, and gets only the protocols that git gives it.
		cmd.Env = append(cmd.Env, "GIT_PROTOCOL_FROM_USER=0")
	}
	if args[0] == "verify-commit" {
		// Only the keys that were named count, not those that root happens to have.
		cmd.Env = append(cmd.Env, "GNUPGHOME="+filepath.Join(r.clone.dir, "gnupg"))
	}
	if args[0] != "fetch" {
		cmd.Dir = r.tree
	}
	output, err := subprocess.RunAs(ctx, "git "+args[0], cmd)
	if err != nil {
		err = errors.New(password.ReplaceAllString(err.Error(), "${1}xxxxx@"))
	}
	return strings.TrimSuffix(output, "\n"), err
}

var password = regexp.MustCompile(`(://[^/:@\s]*:)[^/\s]*@`)

// list runs a command whose output is separated by NUL bytes.
func (r repository) list(ctx context.Context, args ...string) ([]string, error) {
	output, err := r.git(ctx, args...)
	return strings.FieldsFunc(output, func(c rune) bool { return c == 0 }), err
}

func (r repository) fetch(ctx context.Context, refspecs ...string) error {
	if _, err := r.git(ctx, append([]string{"fetch", "--quiet", "--no-tags", "--no-recurse-submodules", "--", r.url}, refspecs...)...); err != nil {
		return fmt.Errorf("%s: %w", download.Redact(r.url), err)
	}
	return nil
}

func (r repository) resolve(ctx context.Context, ref string) (Revision, error) {
	hash, err := r.git(ctx, "rev-parse", "--verify", "--quiet", ref+"^{commit}")
	return Revision(hash), err
}

// markGood moves the good ref, and lets go of the large files that only the earlier revision has.
func (r repository) markGood(ctx context.Context, revision Revision) error {
	if good, _ := r.resolve(ctx, goodRef); good == revision { // it fails if there is none
		return nil
	}
	if _, err := r.git(ctx, "update-ref", goodRef, string(revision)); err != nil {
		return err
	}
	return r.withLFS().pruneLFS(ctx)
}

// listing is what a checkout must know of a revision beforehand.
type listing struct {
	gitlinks   map[string]Revision // by path
	attributes attributeFiles
}

func (r repository) survey(ctx context.Context, revision Revision) (listing, error) {
	entries, err := r.list(ctx, "ls-tree", "-r", "-z", "--full-tree", string(revision))
	l := listing{gitlinks: map[string]Revision{}, attributes: attributeFiles{}}
	for _, entry := range entries {
		about, name, _ := strings.Cut(entry, "\t")
		if commit, isLink := strings.CutPrefix(about, "160000 commit "); isLink {
			l.gitlinks[name] = Revision(commit)
		}
		if _, blob, isFile := strings.Cut(about, " blob "); isFile && path.Base(name) == ".gitattributes" {
			l.attributes[name] = blob
		}
	}
	return l, err
}

// checkOut makes a repository's folder hold exactly a revision.
func (c *Clone) checkOut(ctx context.Context, r repository, revision Revision, depth int) error {
	l, err := r.survey(ctx, revision)
	if err != nil {
		return err
	}
	if err := r.forgetStaleFiles(ctx, l); err != nil {
		return err
	}
	r = r.withLFS()
	if _, err := r.git(ctx, "read-tree", "-u", "--reset", string(revision)); err != nil {
		return err
	}
	if _, err := r.git(ctx, "clean", "--quiet", "-ffdx"); err != nil {
		return err
	}
	if len(l.attributes) > 0 {
		if err := r.replacePointers(ctx); err != nil {
			return err
		}
	}
	if err := r.pruneLFS(ctx); err != nil {
		return err
	}
	return c.checkOutSubmodules(ctx, r, revision, l.gitlinks, depth)
}
