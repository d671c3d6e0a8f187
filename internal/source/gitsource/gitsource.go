// Package gitsource keeps a checkout of a git repository up to date, with the system's git and so
// with its credentials.
package gitsource

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"reconcile/internal/ostree/object"
	"reconcile/internal/source/keys"
	"reconcile/internal/sys/filelock"
	"reconcile/internal/sys/filetree"
)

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
	top    repository
	// submodules are those of the revision that is checked out, nested ones included.
	submodules []submodule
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
	stateDir, err := filepath.Abs(s.StateDir)
	if err != nil {
		return nil, err
	}
	c := &Clone{source: s, dir: filepath.Join(stateDir, "git", object.Sum([]byte(s.URL+"\n"+s.ref())).Short())}
	c.top = repository{clone: c, gitDir: filepath.Join(c.dir, "repository"), tree: c.Dir(), url: s.URL}
	// git checks files out readable by all, and some of them may be secrets.
	err = errors.Join(os.MkdirAll(s.StateDir, 0o755), os.MkdirAll(c.Dir(), 0o700))
	if err == nil {
		c.lock, err = filelock.Acquire(ctx, filepath.Join(c.dir, "lock"), os.O_CREATE, 0o600, filelock.Exclusive)
	}
	if err == nil {
		err = c.top.repair(ctx)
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

// Fetch returns the revision that the source has now, wherever it has moved.
func (c *Clone) Fetch(ctx context.Context) (Revision, error) {
	if err := c.top.fetch(ctx, "+"+c.source.ref()+":"+fetchedRef); err != nil {
		return "", err
	}
	return c.top.resolve(ctx, fetchedRef)
}

// LastGood returns the revision that MarkGood or MarkFaulty was last given, or "".
func (c *Clone) LastGood(ctx context.Context) Revision {
	revision, _ := c.top.resolve(ctx, goodRef) // it fails if there is none
	return revision
}

// MarkGood remembers the revision that is checked out, to go on with when later ones are unreachable
// or invalid.
func (c *Clone) MarkGood(ctx context.Context, revision Revision) error {
	if err := c.keep(ctx, revision); err != nil {
		return err
	}
	return filetree.Remove(c.faultyFile())
}

// MarkFaulty is MarkGood for a revision that is in force although some of its resources are invalid.
// One that was marked good stays so.
func (c *Clone) MarkFaulty(ctx context.Context, revision Revision) error {
	if c.LastGood(ctx) == revision {
		return nil
	}
	if err := os.WriteFile(c.faultyFile(), []byte(revision), 0o600); err != nil {
		return err
	}
	return c.keep(ctx, revision)
}

// IsFaulty reports whether a revision is the one that was marked faulty.
func (c *Clone) IsFaulty(revision Revision) bool {
	faulty, err := os.ReadFile(c.faultyFile())
	return err == nil && Revision(faulty) == revision
}

func (c *Clone) faultyFile() string { return filepath.Join(c.dir, "faulty") }

func (c *Clone) keep(ctx context.Context, revision Revision) error {
	if err := c.top.markGood(ctx, revision); err != nil {
		return err
	}
	for _, s := range c.submodules {
		if err := s.markGood(ctx, s.commit); err != nil {
			return err
		}
	}
	return c.dropSubmodules(func(repository) bool { return true })
}

// Checkout makes Dir hold exactly a revision, with its submodules and Git LFS files, after checking its
// signature if one is required. The signature covers those too, since the revision names them by hash.
func (c *Clone) Checkout(ctx context.Context, revision Revision) error {
	if err := c.verify(ctx, revision); err != nil {
		return err
	}
	c.submodules = nil
	if err := c.checkOut(ctx, c.top, revision, 0); err != nil {
		return fmt.Errorf("revision %.12s cannot be checked out: %w", revision, err)
	}
	return c.dropSubmodules(func(r repository) bool {
		good, _ := r.resolve(ctx, goodRef) // it fails if there is none
		return good == "" && ctx.Err() == nil
	})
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
	if _, err := c.top.git(ctx, "verify-commit", string(revision)); err != nil {
		return fmt.Errorf("commit %.12s is not signed by a trusted key: %w", revision, err)
	}
	return nil
}
