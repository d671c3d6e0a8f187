package files

import (
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"reconcile/internal/config/accounts"
	"reconcile/internal/node/aside"
	"reconcile/internal/node/records"
	"reconcile/internal/sys/inode"
)

// machine is a /var with its records, in the working folder.
type machine struct{ *testing.T }

func newMachine(t *testing.T) machine {
	if os.Geteuid() != 0 {
		t.Skip("it needs root")
	}
	t.Chdir(t.TempDir())
	m := machine{t}
	must(t, os.MkdirAll("var/home/app", 0o755))
	must(t, os.Chown("var/home/app", 500, 500))
	m.write("secret/shadow", "secret")
	return m
}

func (m machine) write(name, text string) {
	must(m.T, errors.Join(os.MkdirAll(filepath.Dir(name), 0o755), os.WriteFile(name, []byte(text), 0o644)))
}

func read(name string) string {
	data, _ := os.ReadFile(name)
	return string(data)
}

func access(name string) string {
	info, _ := inode.Read(name)
	return fmt.Sprintf("%o %d", info.Mode.Perm(), info.UID)
}

func (m machine) store() aside.Store {
	store, err := records.Open(".")
	must(m.T, err)
	return aside.Of(store, nil)
}

func (m machine) scope() *Scope {
	ledger, err := OpenLedger("ledger")
	must(m.T, err)
	return &Scope{
		Prefix: "/var", Current: NewDisk("var", "/var"), Defaults: NewDisk("", "/"), Ledger: ledger,
		Withdraw: true, HoldsData: true, Aside: &aside.Shelf{Store: m.store()},
	}
}

func (m machine) plan(entries ...Entry) *Plan { return m.scope().Plan(entries) }

func (m machine) apply(entries ...Entry) Outcome {
	outcome, err := m.plan(entries...).Apply(false)
	must(m.T, errors.Join(err, outcome.Err()))
	if again := m.plan(entries...); !again.IsEmpty() {
		m.Fatalf("it has not converged: %+v", again.Changes)
	}
	return outcome
}

// setAside returns what the items hold.
func (m machine) setAside() (texts []string) {
	items, err := m.store().List()
	must(m.T, err)
	for _, item := range items {
		texts = append(texts, read(item.Copy))
	}
	return texts
}

func file(name, text string) Entry {
	return Entry{Path: name, Content: Text([]byte(text)), Perm: 0o644, Claims: claims}
}

func TestWhatIsSwappedInAfterThePlanIsNotTouched(t *testing.T) {
	const name = "var/home/app/dir/shadow"
	entries := map[string]Entry{
		"owner":  {Path: "/" + name, Kind: Existing, Owner: accounts.Owner{User: "500"}, Claims: claims},
		"file":   file("/"+name, "declared"),
		"absent": {Path: "/" + name, Kind: Absent, Claims: claims},
	}
	swaps := map[string]func() error{
		"symlink": func() error {
			return errors.Join(os.Rename(name, "old"), os.Symlink("../../../../secret/shadow", name))
		},
		"hard link": func() error { return errors.Join(os.Rename(name, "old"), os.Link("secret/shadow", name)) },
		"folder": func() error {
			return errors.Join(os.Rename(filepath.Dir(name), "old"), os.Symlink("../../../secret", filepath.Dir(name)))
		},
	}
	for kind, entry := range entries {
		for how, swap := range swaps {
			t.Run(kind+"/"+how, func(t *testing.T) {
				m := newMachine(t)
				m.write(name, "own")
				plan := m.plan(entry, file("/var/other", "other"))
				must(t, swap())
				outcome, err := plan.Apply(false)
				if err != nil || len(outcome.Failed) != 1 || read("var/other") != "other" {
					t.Errorf("only that path should fail: %v, %v", err, outcome.Err())
				}
				if read("secret/shadow") != "secret" || access("secret/shadow") != "644 0" || len(m.setAside()) > 0 {
					t.Errorf("the secret is %s, and %q is set aside", access("secret/shadow"), m.setAside())
				}
			})
		}
	}
}

func TestAnEditAfterThePlanIsNotOverwritten(t *testing.T) {
	m := newMachine(t)
	m.apply(file("/var/conf", "one"))
	plan := m.plan(file("/var/conf", "two"))
	m.write("var/conf", "an edit")
	if outcome, _ := plan.Apply(false); !errors.Is(outcome.Err(), inode.ErrChanged) {
		t.Errorf("got %v", outcome.Err())
	}
	if m.apply(file("/var/conf", "two")); !slices.Equal(m.setAside(), []string{"an edit"}) {
		t.Errorf("%q is set aside", m.setAside())
	}
}

func TestAFightOverAFile(t *testing.T) {
	fight := func(t *testing.T, holdsData bool) []string {
		m := newMachine(t)
		m.apply(file("/var/conf", "declared"))
		for i := range 40 {
			m.write("var/conf", fmt.Sprint("version ", i/2))
			plan := m.plan(file("/var/conf", "declared"))
			plan.scope.HoldsData = holdsData
			outcome, err := plan.Apply(false)
			must(t, errors.Join(err, outcome.Err()))
		}
		return m.setAside()
	}
	t.Run("keeps every version of data", func(t *testing.T) {
		if kept := fight(t, true); len(kept) != 20 {
			t.Errorf("kept %q", kept)
		}
	})
	t.Run("keeps the first and the latest of configuration", func(t *testing.T) {
		kept := fight(t, false)
		if len(kept) != 16 || !slices.Contains(kept, "version 0") || slices.Contains(kept, "version 4") || !slices.Contains(kept, "version 5") {
			t.Errorf("kept %q", kept)
		}
	})
}

func TestAPathWithoutRoomStaysAsItIs(t *testing.T) {
	m := newMachine(t)
	m.apply(file("/var/conf", "declared"))
	for i := range 3 {
		m.write("var/conf", fmt.Sprint("version ", i))
		if i == 1 {
			large, err := os.OpenFile("var/conf", os.O_WRONLY, 0)
			must(t, err)
			must(t, errors.Join(unix.Fallocate(int(large.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, 1<<30), large.Close()))
		}
		outcome, err := m.plan(file("/var/conf", "declared")).Apply(false)
		if err != nil || errors.Is(outcome.Err(), aside.ErrFull) != (i == 2) {
			t.Fatalf("round %d: %v, %v", i, err, outcome.Err())
		}
	}
	if len(m.setAside()) != 2 || read("var/conf") != "version 2" {
		t.Error("a version is lost")
	}
}

func TestNothingInheritsAnACL(t *testing.T) {
	m := newMachine(t)
	// user::rwx, user:500:rwx, group::r-x, mask::rwx, other::r-x
	acl, err := hex.DecodeString("02000000" + "01000700ffffffff" + "02000700f4010000" + "04000500ffffffff" + "10000700ffffffff" + "20000500ffffffff")
	must(t, err)
	must(t, unix.Setxattr("var/home/app", "system.posix_acl_default", acl, 0))
	m.apply(file("/var/home/app/folder/file", "x"), file("/var/home/app/key", "x"))
	for _, name := range []string{"key", "folder", "folder/file"} {
		if info, err := inode.Read("var/home/app/" + name); err != nil || len(info.Xattrs.Own()) > 0 {
			t.Errorf("%s has %v, %v", name, info.Xattrs, err)
		}
	}
}

func TestLedgersOfEarlierVersions(t *testing.T) {
	const made = `{"by": ["Overlay/a"], "replaced": true, "was": "default"}`
	setUp := func(t *testing.T) machine {
		m := newMachine(t)
		m.write("ledger/paths.json", `{"/var/app": `+made+`, "/var/app/conf": `+made+`}`)
		m.write("var/app/conf", "one")
		return m
	}
	t.Run("a mere parent is left alone", func(t *testing.T) {
		m := setUp(t)
		must(t, errors.Join(os.Chown("var/app", 500, 500), os.Chmod("var/app", 0o700)))
		if outcome := m.apply(file("/var/app/conf", "one")); len(outcome.Changes) > 0 || access("var/app") != "700 500" {
			t.Errorf("the folder is %s after %+v", access("var/app"), outcome.Changes)
		}
	})
	t.Run("data in it outlives absent", func(t *testing.T) {
		m := setUp(t)
		m.write("var/app/db", "data")
		m.apply(Entry{Path: "/var/app", Kind: Absent, Claims: claims})
		if m.apply(); read("var/app/db") != "data" {
			t.Error("the data has not come back")
		}
	})
}
