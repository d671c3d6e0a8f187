// Package gitsource keeps a checkout of a git repository up to date, with the system's git and so
// with its credentials.
package gitsource

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"reconcile/internal/ostree/object"
	"reconcile/internal/source/download"
	"reconcile/internal/source/keys"
	"reconcile/internal/sys/filelock"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/subprocess"
)

var git = subprocess.Tool{Names: []string{"git"}, Package: "git"}

// Source is a branch or tag of a repository. With neither, it is the repository's default branch.
type Source struct {
	URL, Branch, Tag string
	// If either is given, a commit counts only if it is signed by one of their keys.
	AllowedSigners string   // a file in the format of ssh-keygen
	GPGKeys        []string // files
	// StateDir holds the clones.
	StateDir string
}

// Clone is a private clone of a Source, locked against other users of it.
type Clone struct {
	source Source
	dir    string
	lock   *filelock.Lock
}

// Revision is the hash of a commit.
type Revision string

// The refs of a clone.
const (
	fetchedRef = "refs/reconcile/fetched"
	goodRef    = "refs/reconcile/good"
)

func (s Source) ref() string {
	switch {
	case s.Tag != "":
		return "refs/tags/" + s.Tag
	case s.Branch != "":
		return "refs/heads/" + s.Branch
	}
	return "HEAD"
}

// Open creates or opens the clone. It fetches nothing.
func (s Source) Open(ctx context.Context) (*Clone, error) {
	if _, err := git.Find(); err != nil {
		return nil, err
	}
	c := &Clone{source: s, dir: filepath.Join(s.StateDir, "git", object.Sum([]byte(s.URL+"\n"+s.ref())).Short())}
	// git checks files out readable by all, and some of them may be secrets.
	err := errors.Join(os.MkdirAll(s.StateDir, 0o755), os.MkdirAll(c.Dir(), 0o700))
	if err == nil {
		c.lock, err = filelock.Acquire(ctx, filepath.Join(c.dir, "lock"), os.O_CREATE, 0o600, filelock.Exclusive)
	}
	if err == nil {
		err = c.repair(ctx)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close unlocks the clone.
func (c *Clone) Close() { c.lock.Release() }

// Dir is the folder in which revisions are checked out. It stays the same, and so do the files that
// a revision does not change, which lets an import skip them.
func (c *Clone) Dir() string { return filepath.Join(c.dir, "tree") }

func (c *Clone) gitDir() string { return filepath.Join(c.dir, "repository") }

// repair clears up after a git that was killed, and starts afresh if a power cut has damaged the clone.
func (c *Clone) repair(ctx context.Context) error {
	for _, pattern := range []string{"*.lock", "refs/reconcile/*.lock", "objects/pack/tmp_*"} {
		leftovers, _ := filepath.Glob(filepath.Join(c.gitDir(), pattern))
		for _, path := range leftovers {
			if err := os.Remove(path); err != nil {
				return err
			}
		}
	}
	if filetree.Exists(c.gitDir()) {
		if _, err := c.git(ctx, "rev-list", "--objects", "--all", "--quiet"); err == nil || ctx.Err() != nil {
			return err
		}
	}
	if err := filetree.Remove(c.gitDir()); err != nil {
		return err
	}
	_, err := c.git(ctx, "init", "--quiet", "--template=")
	return err
}

// limit bounds every run of git, so that a server that hangs cannot hold a node up for good.
const limit = 10 * time.Minute

func (c *Clone) git(ctx context.Context, args ...string) (string, error) {
	program, err := git.Find()
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it took more than %s", limit))
	defer cancel()
	settings := []string{
		"core.autocrlf=false", "core.hooksPath=/dev/null", "core.fsync=committed", "gc.autoDetach=false", "gc.pruneExpire=1.day.ago", "core.logAllRefUpdates=false",
		"http.lowSpeedLimit=1", "http.lowSpeedTime=60", "gpg.ssh.allowedSignersFile=" + cmp.Or(c.source.AllowedSigners, os.DevNull),
	}
	line := []string{"--git-dir", c.gitDir(), "--work-tree", c.Dir()}
	for _, setting := range settings {
		line = append(line, "-c", setting)
	}
	cmd := exec.Command(program, append(line, args...)...)
	cmd.Env = append(os.Environ(), "GIT_TERMINAL_PROMPT=0", "LC_ALL=C", "GIT_INDEX_FILE="+filepath.Join(c.gitDir(), "index"))
	if args[0] == "verify-commit" {
		// Only the keys that were named count, not those that root happens to have.
		cmd.Env = append(cmd.Env, "GNUPGHOME="+filepath.Join(c.dir, "gnupg"))
	}
	output, err := subprocess.RunAs(ctx, "git "+args[0], cmd)
	if err != nil {
		err = errors.New(strings.ReplaceAll(err.Error(), c.source.URL, download.Redact(c.source.URL)))
	}
	return strings.TrimSpace(output), err
}

// Fetch returns the revision that the source has now, wherever it has moved.
func (c *Clone) Fetch(ctx context.Context) (Revision, error) {
	if _, err := c.git(ctx, "fetch", "--quiet", "--no-tags", "--no-recurse-submodules", "--", c.source.URL, "+"+c.source.ref()+":"+fetchedRef); err != nil {
		return "", fmt.Errorf("%s: %w", download.Redact(c.source.URL), err)
	}
	return c.resolve(ctx, fetchedRef)
}

func (c *Clone) resolve(ctx context.Context, ref string) (Revision, error) {
	hash, err := c.git(ctx, "rev-parse", "--verify", "--quiet", ref+"^{commit}")
	return Revision(hash), err
}

// LastGood returns the revision that was last marked good, or "".
func (c *Clone) LastGood(ctx context.Context) Revision {
	revision, _ := c.resolve(ctx, goodRef) // it fails if there is none
	return revision
}

// MarkGood remembers a revision to go on with when later ones are unreachable or invalid.
func (c *Clone) MarkGood(ctx context.Context, revision Revision) error {
	_, err := c.git(ctx, "update-ref", goodRef, string(revision))
	return err
}

// Checkout makes Dir hold exactly a revision, after checking its signature if one is required.
func (c *Clone) Checkout(ctx context.Context, revision Revision) error {
	if err := c.verify(ctx, revision); err != nil {
		return err
	}
	if _, err := c.git(ctx, "read-tree", "-u", "--reset", string(revision)); err != nil {
		return err
	}
	_, err := c.git(ctx, "clean", "--quiet", "-ffdx")
	return err
}

func (c *Clone) verify(ctx context.Context, revision Revision) error {
	if c.source.AllowedSigners == "" && len(c.source.GPGKeys) == 0 {
		return nil
	}
	keyring, err := keys.ReadKeyring(c.source.GPGKeys)
	home := filepath.Join(c.dir, "gnupg")
	if err := errors.Join(err, filetree.Remove(home), os.Mkdir(home, 0o700)); err != nil {
		return err
	}
	for name, content := range map[string][]byte{"pubring.gpg": keyring.Packets, "gpg.conf": []byte("no-autostart\ntrust-model always\n")} {
		if err := os.WriteFile(filepath.Join(home, name), content, 0o600); err != nil {
			return err
		}
	}
	if _, err := c.git(ctx, "verify-commit", string(revision)); err != nil {
		return fmt.Errorf("commit %.12s is not signed by a trusted key: %w", revision, err)
	}
	return nil
}
