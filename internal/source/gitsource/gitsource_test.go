package gitsource

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

func TestLastGoodRevisionNeedsNoServer(t *testing.T) {
	if _, err := gitLFS.Find(); err != nil && os.Getenv("CI") != "true" {
		t.Skip(err)
	}
	dir := t.TempDir()
	t.Setenv("GIT_CONFIG_GLOBAL", os.DevNull)
	t.Setenv("GIT_CONFIG_NOSYSTEM", "1")
	sh := func(script string) {
		t.Helper()
		cmd := exec.Command("sh", "-ec", `git() { command git -c user.name=t -c user.email=t@example.org -c protocol.file.allow=always "$@"; }
			commit() { git -C $1 add -A; git -C $1 commit -qm change; }`+"\n"+script)
		cmd.Dir = dir
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
	}
	source := Source{URL: filepath.Join(dir, "top"), StateDir: filepath.Join(dir, "state")}
	pass := func(want string, run func(*Clone) error) {
		t.Helper()
		c, err := source.Open(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		err = run(c)
		if got, _ := os.ReadFile(filepath.Join(c.Dir(), "sub/large")); err != nil || string(got) != want {
			t.Fatalf("the file holds %q, not %q: %v", got, want, err)
		}
	}
	newest := func(c *Clone) error {
		revision, err := c.Fetch(t.Context())
		return errors.Join(err, c.Checkout(t.Context(), revision))
	}

	// The large files are on a server of their own, which .lfsconfig names.
	sh(`git init -q sub; git init -q top; git init -q --bare store
		(cd sub; git lfs install --local; git lfs track large; git config -f .lfsconfig lfs.url file://$OLDPWD/store)
		printf one >sub/large; commit sub; mv sub/.git/lfs store; git -C top submodule add ../sub sub; commit top`)
	pass("one", func(c *Clone) error {
		revision, err := c.Fetch(t.Context())
		return errors.Join(err, c.Checkout(t.Context(), revision), c.MarkGood(t.Context(), revision))
	})
	sh(`printf two >sub/large; commit sub; cp -r sub/.git/lfs store; git -C top/sub pull -q; commit top`)
	pass("two", newest)
	sh(`git -C top rm -q sub; printf file >top/sub; commit top`)
	pass("", newest)
	sh(`rm -rf top sub store`)
	pass("one", func(c *Clone) error { return c.Checkout(t.Context(), c.LastGood(t.Context())) })
}
