package etcmerge

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"reconcile/internal/sys/rootpath"
)

// lay makes paths below dir: "a/" is a folder, "a=text" a file, "a>b" a symlink, "a!" a folder that
// anyone may write to, and "-a" a removal.
func lay(t *testing.T, dir, paths string) {
	t.Helper()
	err := os.MkdirAll(dir, 0o755)
	for item := range strings.FieldsSeq(paths) {
		name, value := item, ""
		at := strings.IndexAny(item, "=>!")
		if at >= 0 {
			name, value = item[:at], item[at+1:]
		}
		path := filepath.Join(dir, strings.TrimPrefix(name, "-"))
		err = errors.Join(err, os.RemoveAll(path), os.MkdirAll(filepath.Dir(path), 0o755))
		switch {
		case item[0] == '-':
		case at < 0:
			err = errors.Join(err, os.Mkdir(path, 0o755))
		case item[at] == '!':
			err = errors.Join(err, os.Mkdir(path, 0o755), os.Chmod(path, 0o777))
		case item[at] == '>':
			err = errors.Join(err, os.Symlink(value, path))
		default:
			err = errors.Join(err, os.WriteFile(path, []byte(value), 0o644))
		}
	}
	if err != nil {
		t.Fatal(err)
	}
}

func deployment(t *testing.T, defaults, edits string) string {
	root := t.TempDir()
	lay(t, root+"/usr/etc", defaults)
	lay(t, root+"/etc", defaults+" "+edits)
	return root
}

// filesIn lists the files and symlinks below dir as lay takes them.
func filesIn(dir string) string {
	var list []string
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, _ error) error { // what is unreadable shows as missing
		if target, err := os.Readlink(path); err == nil {
			list = append(list, path[len(dir)+1:]+">"+target)
		} else if text, _ := os.ReadFile(path); !entry.IsDir() {
			list = append(list, path[len(dir)+1:]+"="+string(text))
		}
		return nil
	})
	return strings.Join(list, " ")
}

func TestMerge(t *testing.T) {
	for name, c := range map[string]struct{ before, edits, after, own, undone, want, missed string }{
		"the local state wins":                       {before: "a=1 b=1 c=1", edits: "a=x -b d/e=x", after: "a=2 b=2 c=2", want: "a=x c=2 d/e=x"},
		"a changed folder keeps its old defaults":    {before: "d/f=1", edits: "d! d/f=1", after: "d=2", want: "d/f=1"},
		"the update stamp stays behind":              {edits: ".updated=x a=x", own: ".updated=y", want: "a=x"},
		"a file against a new folder":                {edits: "a=x b=x", after: "a/f=2", want: "a/f=2 b=x", missed: "/etc/a false"},
		"the same in an account's folder":            {before: "d!", edits: "d/a=x", after: "d/a/f=2", want: "d/a/f=2", missed: "/etc/d/a true"},
		"the tree's own link is followed":            {before: "d/", edits: "d/f=x", after: "e/ d>e", want: "d>e e/f=x"},
		"a link that is not the tree's":              {before: "d/", edits: "d/f=x", after: "d/ e/", own: "d>e", want: "d>e", missed: "/etc/d/f false"},
		"a folder of an earlier merge":               {edits: "a=x", own: "a/f=y", want: "a=x"},
		"a removal spares what must be kept":         {before: "d/f=1", edits: "-d", after: "d/f=2", own: "d/kept=y", want: "d/kept=y"},
		"a removed folder returns with new defaults": {before: "d/f=1", edits: "d! d/f=1", after: "d/f=2 d/n=2", own: "-d", want: "d/f=2 d/n=2"},
		"edits are taken back":                       {after: "a=2 d/f=2", own: "a=y -d n/f=y", undone: "/etc/a /etc/d /etc/n /etc/n/f", want: "a=2 d/f=2"},
	} {
		t.Run(name, func(t *testing.T) {
			m := Merge{From: deployment(t, c.before, c.edits), To: deployment(t, c.after, c.own), Undone: strings.Fields(c.undone)}
			m.Keeps = func(path string) bool { return strings.Contains(c.own, "kept") && rootpath.Under("/etc/d/kept", path) }
			var err error
			if m.Changes, err = Changes(m.From); err != nil {
				t.Fatal(err)
			}
			conflicts, err := m.Apply()
			missed := ""
			for _, conflict := range conflicts {
				missed += fmt.Sprint(conflict.Path, " ", conflict.Excused)
			}
			if got := filesIn(m.To + "/etc"); err != nil || got != c.want || missed != c.missed {
				t.Errorf("got %q, missed %q: %v", got, missed, err)
			}
		})
	}
}

func TestTheModeOfAFolderWithALocalFile(t *testing.T) {
	for name, c := range map[string]struct {
		before, local, after, want fs.FileMode
		hides                      bool
	}{
		"follows the tree":        {before: 0o755, local: 0o755, after: 0o750, want: 0o750},
		"unless it was changed":   {before: 0o755, local: 0o775, after: 0o750, want: 0o775},
		"is not opened to others": {before: 0o700, local: 0o700, after: 0o755, want: 0o700, hides: true},
		"unless it hides nothing": {before: 0o700, local: 0o700, after: 0o755, want: 0o755},
	} {
		t.Run(name, func(t *testing.T) {
			m := Merge{From: deployment(t, "d/", "d/f=x"), To: deployment(t, "d/", "")}
			if c.hides {
				m.Private, m.Note = []string{"/etc/d/f"}, func(string) {}
			}
			err1 := errors.Join(os.Chmod(m.From+"/usr/etc/d", c.before), os.Chmod(m.From+"/etc/d", c.local), os.Chmod(m.To+"/etc/d", c.after))
			changes, err2 := Changes(m.From)
			m.Changes = changes
			_, err3 := m.Apply()
			got, err4 := os.Stat(m.To + "/etc/d")
			if err := errors.Join(err1, err2, err3, err4); err != nil {
				t.Fatal(err)
			}
			if got.Mode().Perm() != c.want {
				t.Errorf("got %v", got.Mode())
			}
		})
	}
}

func TestRebase(t *testing.T) {
	for name, c := range map[string]struct{ before, saved, after, want string }{
		"defaults follow, and edits stay": {"d/a=1 d/e=1 d/old=1 d/r=1", "a=1 e=x m=x old=1", "d/a=2 d/e=2 d/new=2 d/r=2", "a=2 e=x m=x new=2"},
		"the new tree lacks the folder":   {"d/a=1", "a=1 m=x", "", "m=x"},
		"and nothing is left of it":       {"d/a=1 d/r=1", "a=1", "", ""},
		"the old one lacked it":           {"", "m=x", "d/a=2", "a=2 m=x"},
		"a conflict leaves it as it is":   {"d/a=1", "a=1 m=x", "d/a=2 d/m/f=2", "a=1 m=x"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			lay(t, dir+"/saved", c.saved)
			err := Rebase(dir+"/saved", "/etc/d", deployment(t, c.before, ""), deployment(t, c.after, ""), nil)
			left, _ := os.ReadDir(dir)
			if got := filesIn(dir + "/saved"); err != nil || got != c.want || len(left) != 1 {
				t.Errorf("got %q beside %v: %v", got, left, err)
			}
		})
	}
}

func TestAFolderThatIsSwappedForALinkIsNotFollowed(t *testing.T) {
	m := Merge{From: deployment(t, "private/f=secret open!", "open/d/f=x"), To: deployment(t, "open!", "")}
	m.Changes, _ = Changes(m.From)
	lay(t, m.From+"/etc", "open/d>../private")
	missed, err := m.Apply()
	if got := filesIn(m.To + "/etc"); got != "" || err != nil || len(missed) != 1 || !missed[0].Excused {
		t.Errorf("got %q, missed %v: %v", got, missed, err)
	}
}

func TestAnAccountCannotMakeAMergeEndless(t *testing.T) {
	m := Merge{From: deployment(t, "open!", "open/"+strings.Repeat("d/", 2*maxDepth)+" open/large= z=x"), To: deployment(t, "open!", "")}
	if err := os.Truncate(m.From+"/etc/open/large", 1<<40); err != nil {
		t.Fatal(err)
	}
	var err1 error
	m.Changes, err1 = Changes(m.From)
	sums, err2 := Fingerprints(m.From, m.Changes)
	missed, err3 := m.Apply()
	large, err4 := os.Stat(m.To + "/etc/open/large")
	_, err5 := os.Stat(m.To + "/etc/z")
	if err := errors.Join(err1, err2, err3, err4, err5); err != nil || len(missed) > 0 || len(sums) != maxDepth+1 || large.Size() != 1<<40 {
		t.Errorf("%d changes, missed %v: %v", len(sums), missed, err)
	}
}
