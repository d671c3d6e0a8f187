package files

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"reconcile/internal/config/accounts"
	"reconcile/internal/sys/rootpath"
)

var nestedPaths = []string{"/var/a", "/var/a/b", "/var/a/b/c", "/var/a/b/d", "/var/a/e"}

// drawEntries draws what Compose could give: nothing is declared below a file, a symlink or an absent path.
func drawEntries(t *rapid.T) (entries []Entry) {
	for _, name := range nestedPaths {
		isCovered := slices.ContainsFunc(entries, func(e Entry) bool {
			return e.Kind != Folder && e.Kind != Existing && rootpath.Under(name, e.Path)
		})
		choices := map[string]Entry{
			"file":    file(name, "declared"),
			"folder":  {Path: name, Kind: Folder, Perm: 0o750, Claims: claims},
			"symlink": {Path: name, Kind: Symlink, Target: "nowhere", Claims: claims},
			"absent":  {Path: name, Kind: Absent, Claims: claims},
			"owner":   {Path: name, Kind: Existing, Owner: accounts.Owner{User: "0", Group: "500"}, Claims: claims},
		}
		kinds := []string{"", "", "", "", "file", "absent", "folder", "symlink", "owner"}
		if entry, declared := choices[rapid.SampledFrom(kinds).Draw(t, name)]; declared && !isCovered {
			entries = append(entries, entry)
		}
	}
	return entries
}

// textsBelow returns the contents of all regular files.
func textsBelow(dir string) (texts []string) {
	_ = filepath.WalkDir(dir, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			texts = append(texts, read(name))
		}
		return nil
	})
	return texts
}

// serve has a service create or remove something, and returns the texts that are then to be kept.
func serve(t *rapid.T, written []string, text string) []string {
	name := "." + rapid.SampledFrom(nestedPaths).Draw(t, "data")
	switch rapid.SampledFrom([]string{"", "", "", "write", "write", "remove"}).Draw(t, "service") {
	case "write":
		if _, err := os.Lstat(name); err != nil && os.MkdirAll(path.Dir(name), 0o755) == nil && os.WriteFile(name, []byte(text), 0o644) == nil {
			return append(written, text)
		}
	case "remove":
		if gone := textsBelow(name); os.RemoveAll(name) == nil {
			return slices.DeleteFunc(written, func(text string) bool { return slices.Contains(gone, text) })
		}
	}
	return written
}

// Whatever a path and the folders above it were declared as before, a plan without faults is carried
// out in full, leaves nothing to do, and loses nothing that a service wrote.
func TestEveryChangeOfKindConverges(t *testing.T) {
	m := newMachine(t)
	rapid.Check(t, func(t *rapid.T) {
		for _, dir := range []string{"var/a", "ledger", "ostree"} {
			must(m.T, os.RemoveAll(dir))
		}
		holdsData := rapid.Bool().Draw(t, "holds data")
		var written []string
		hasData := false
		for round := range 12 {
			written = serve(t, written, fmt.Sprint("data ", round))
			entries, how := drawEntries(t), rapid.SampledFrom([]string{"prune", "apply", "rollback"}).Draw(t, "how")
			plan := func() *Plan {
				scope := m.scope()
				scope.HoldsData, scope.Withdraw, scope.Rewind = holdsData, !holdsData || how != "apply", holdsData && how == "rollback"
				return scope.Plan(entries)
			}
			first := plan()
			hasData = hasData || len(written) > 0
			if faults := slices.Concat(first.Faults, first.Spoiled); len(faults) > 0 {
				if !hasData && !slices.ContainsFunc(entries, func(e Entry) bool { return e.Kind == Existing }) {
					t.Fatalf("what a manifest wrote is in the way: %v", faults)
				}
				continue
			}
			outcome, err := first.Apply(false)
			again := plan()
			// Data that has just come back may be in the way, which the next plan then says too.
			isObstructed := outcome.Err() != nil && len(again.Faults)+len(again.Spoiled) > 0
			if err != nil || outcome.Err() != nil && !isObstructed {
				t.Fatalf("the plan was not carried out: %v, %v", err, outcome.Err())
			}
			if !isObstructed && (!again.IsEmpty() || len(again.Faults)+len(again.Spoiled) > 0) {
				t.Fatalf("it has not converged: %+v, %v", again.Changes, again.Faults)
			}
			kept := textsBelow(".")
			if i := slices.IndexFunc(written, func(text string) bool { return !slices.Contains(kept, text) }); i >= 0 {
				t.Fatalf("%q is lost", written[i])
			}
		}
	})
}

func TestAnOwnerForDataThatIsAboutToComeBack(t *testing.T) {
	m := newMachine(t)
	m.write("var/app/db", "data")
	m.apply(Entry{Path: "/var/app", Kind: Absent, Claims: claims})
	m.apply(Entry{Path: "/var/app/db", Kind: Existing, Owner: accounts.Owner{User: "500"}, Claims: claims})
	if read("var/app/db") != "data" || access("var/app/db") != "644 500" {
		t.Errorf("it is %q, %s", read("var/app/db"), access("var/app/db"))
	}
}

func TestAParentOfAPathThatOnlyHasAnOwnerIsStillOurs(t *testing.T) {
	m := newMachine(t)
	m.apply(file("/var/app/db/conf", "declared"))
	m.apply(Entry{Path: "/var/app/db", Kind: Existing, Owner: accounts.Owner{User: "500"}, Claims: claims})
	m.apply(file("/var/app", "now a file"))
	if read("var/app") != "now a file" {
		t.Errorf("it is %q", read("var/app"))
	}
}
