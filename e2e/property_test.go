package e2e

import (
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"reconcile/internal/sys/inode"
)

// Each case runs several programs, so there are fewer than usual. -rapid.checks tries more.
func init() {
	for name, value := range map[string]string{"rapid.checks": "60", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
}

func property(t *testing.T, check func(*rapid.T, *machine)) {
	t.Parallel()
	need(t, "root", "ostree")
	parent := scratchDir(t)
	rapid.Check(t, func(r *rapid.T) {
		dir, err := os.MkdirTemp(parent, "")
		if err != nil {
			t.Fatal(err)
		}
		defer os.RemoveAll(dir)
		check(r, machineIn(r, dir))
	})
}

// edit is one change to a tree. Paths come from a small set, so that edits often meet.
type edit struct {
	Op, Path string
	N        int
}

func paths(names ...string) *rapid.Generator[string] {
	return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(names), 1, 3), func(parts []string) string { return path.Join(parts...) })
}

func edits(paths *rapid.Generator[string], least, most int, ops ...string) *rapid.Generator[[]edit] {
	return rapid.SliceOfN(rapid.Custom(func(t *rapid.T) edit {
		return edit{rapid.SampledFrom(ops).Draw(t, "op"), paths.Draw(t, "path"), rapid.IntRange(0, 3).Draw(t, "n")}
	}), least, most)
}

var allOps = []string{"write", "write", "mkdir", "symlink", "remove", "chmod", "chown", "xattr"}

// change makes the edits below root. One that makes no sense where it lands does nothing.
func change(root string, list []edit) {
	for _, e := range list {
		target := filepath.Join(root, e.Path)
		info, _ := inode.Read(target)
		switch {
		case e.Op == "remove":
			os.RemoveAll(target)
		case e.Op == "mkdir" && info.Mode.IsDir():
		case e.Op == "write" || e.Op == "mkdir" || e.Op == "symlink":
			if os.MkdirAll(filepath.Dir(target), 0o755) != nil || os.RemoveAll(target) != nil {
				continue
			}
			_ = map[string]func() error{
				"write":   func() error { return os.WriteFile(target, []byte(strings.Repeat("text", e.N*e.N*e.N*20)), 0o644) },
				"mkdir":   func() error { return os.Mkdir(target, 0o755) },
				"symlink": func() error { return os.Symlink(fmt.Sprint("nowhere/", e.N), target) },
			}[e.Op]()
		case e.Op == "chown":
			_ = os.Lchown(target, e.N, e.N*70000)
		case info.Mode.IsSymlink():
		case e.Op == "chmod":
			_ = unix.Chmod(target, []uint32{0o700, 0o750, 0o2755, 0o4711}[e.N])
		default:
			_ = unix.Lsetxattr(target, fmt.Sprint("user.", 3-e.N), []byte(strings.Repeat("v", e.N*100+1)), 0)
		}
	}
}

// describeTree says all that matters about each path below root.
func describeTree(root string) map[string]string {
	all := map[string]string{}
	_ = filepath.WalkDir(root, func(path string, _ fs.DirEntry, _ error) error { // a missing folder is an empty tree
		info, _ := inode.Read(path)
		var content []byte
		if info.Mode.IsRegular() {
			content, _ = os.ReadFile(path)
		}
		all[strings.TrimPrefix(path, root)] = fmt.Sprintf("%o %d:%d %q %.20q/%d %.12q", info.Mode, info.UID, info.GID, info.Target, content, len(content), info.Xattrs)
		return nil
	})
	return all
}

func differences(a, b map[string]string) (paths []string) {
	both := maps.Clone(a)
	maps.Copy(both, b)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(both)), func(path string) bool { return a[path] == b[path] })
}

func TestPropertyChecksumsAreOSTrees(t *testing.T) {
	property(t, func(r *rapid.T, m *machine) {
		m.shapedTree("os", "1")
		change(m.path("os/usr/share"), edits(paths("a", "B", "a b", "a.b", "é", "-", strings.Repeat("long", 60)), 0, 60, allOps...).Draw(r, "tree"))
		// Enough entries for a listing's offsets to grow from one byte to two, and to four.
		for i := range rapid.SampledFrom([]int{0, 6, 1700}).Draw(r, "entries") {
			m.write(fmt.Sprint("os/usr/many/", i), "")
		}
		if rapid.Bool().Draw(r, "tarball") {
			m.sh(`tar --xattrs --numeric-owner -C os -cf os.tar .`)
			m.declare("Deployment", "os", "{stateroot: edge, source: {tarball: ../os.tar}}")
		}
		m.run(pass("apply")...)
		m.sh(`ostree init --repo=theirs --mode=bare; ostree commit --repo=theirs -b os os`)
		content := regexp.MustCompile(`ContentChecksum: +\w{64}`)
		ours, theirs := content.FindString(m.sh(`ostree show --repo=sr/ostree/repo reconcile/sources/os`)), content.FindString(m.sh(`ostree show --repo=theirs os`))
		if ours == "" || ours != theirs {
			r.Fatalf("ours has %s, and ostree's %s", ours, theirs)
		}
		deployed := describeTree(m.generation(0) + "/usr")
		if wrong := differences(deployed, describeTree(m.path("os/usr"))); len(wrong) > 0 {
			r.Fatalf("the deployment differs from the source at %q", wrong)
		}
	})
}

func TestPropertyMergeIsOSTreesButLosesNothing(t *testing.T) {
	property(t, func(r *rapid.T, m *machine) {
		names := paths("a", "b")
		m.shapedTree("os", "1")
		change(m.path("os/usr/etc"), edits(names, 3, 10, "write", "write", "mkdir", "symlink").Draw(r, "old defaults"))
		m.run(pass("apply")...)
		old := m.generation(0)
		change(old+"/etc", edits(names, 1, 4, allOps...).Draw(r, "local changes"))
		change(m.path("os/usr/etc"), edits(names, 1, 4, allOps...).Draw(r, "new defaults"))
		m.write("os/usr/bin/tool", "new")
		defaults, local := describeTree(old+"/usr/etc"), describeTree(old+"/etc")

		m.sh(`cp -a sr theirs; ostree commit --repo=theirs/ostree/repo -b new os`)
		theirs, ours := m.try("ostree", "admin", "deploy", "--sysroot=theirs", "--os=edge", "new"), m.try(pass("apply")...)
		if theirs.code != 0 && ours.code != 0 {
			return
		}
		if theirs.code != 0 {
			r.Fatalf("ostree found a conflict, and we did not: %v", theirs)
		}
		theirEtc := describeTree(m.sh(`echo "$PWD"/theirs/ostree/deploy/edge/deploy/$(ostree rev-parse --repo=theirs/ostree/repo new).0/etc`))
		lostByThem := slices.DeleteFunc(differences(defaults, local), func(path string) bool { return theirEtc[path] == local[path] })
		if ours.code != 0 {
			if m.matches(ours.stderr, "on this machine, but"); len(lostByThem) == 0 {
				r.Fatalf("we found a conflict where ostree lost nothing: %v", ours)
			}
			return
		}
		ourEtc := describeTree(m.generation(0) + "/etc")
		for _, path := range differences(defaults, local) {
			if ourEtc[path] != local[path] {
				r.Fatalf("the local change of %s is lost: it is %s, not %s", path, ourEtc[path], local[path])
			}
		}
		for _, differing := range differences(ourEtc, theirEtc) {
			// A change that is kept brings the folders above it along, and all below it.
			if !slices.ContainsFunc(lostByThem, func(lost string) bool {
				return strings.HasPrefix(lost+"/", differing+"/") || strings.HasPrefix(differing, lost+"/")
			}) {
				r.Fatalf("%s is %s for us and %s for ostree, which lost only %q", differing, ourEtc[differing], theirEtc[differing], lostByThem)
			}
		}
	})
}

// declareEdits writes manifests that declare what the edits describe.
func (m *machine) declareEdits(list []edit) {
	var files, owners []string
	var claimed []string
	for _, e := range list {
		name := []string{"/etc/", "/etc/", "/var/lib/", "/usr/share/"}[len(e.Path)%4] + e.Path
		if e.Op == "chown" {
			owners = append(owners, fmt.Sprintf(`{path: %s, owner: "%d:app"}`, name, e.N))
			continue
		}
		if slices.ContainsFunc(claimed, func(other string) bool {
			return strings.HasPrefix(other+"/", name+"/") || strings.HasPrefix(name, other+"/")
		}) {
			continue
		}
		claimed = append(claimed, name)
		files = append(files, fmt.Sprintf("{path: %s, %s}", name, map[string]string{
			"write": fmt.Sprintf("content: text%d", e.N), "chmod": fmt.Sprintf("content: text, mode: 6%d0", e.N), "remove": "absent: true",
			"mkdir": fmt.Sprintf("directory: true, mode: 7%d0", e.N), "symlink": fmt.Sprintf("symlink: elsewhere%d", e.N),
		}[e.Op]))
	}
	m.declare("Overlay", "config", "{stateroot: edge, files: ["+strings.Join(files, ", ")+"]}")
	m.declare("Ownership", "owners", "{stateroot: edge, entries: ["+strings.Join(owners, ", ")+"]}")
}

func TestPropertyOnlyTheLastManifestsCount(t *testing.T) {
	property(t, func(r *rapid.T, m *machine) {
		names := paths("a", "bb")
		m.tree("os", "1")
		m.declare("Stateroot", "edge", `{report: ""}`)
		for _, dir := range []string{"os/etc", "os/var/lib", "os/usr/share"} {
			change(m.path(dir), edits(names, 0, 3, "write", "mkdir").Draw(r, "defaults"))
		}
		m.run(pass("apply")...)
		change(m.generation(0)+"/etc", edits(names, 0, 2, "write", "remove", "chown").Draw(r, "local changes"))
		m.sh("cp -a sr direct")
		var last result
		for i := range rapid.IntRange(2, 5).Draw(r, "steps") {
			m.declareEdits(edits(names, 0, 5, "write", "write", "chmod", "mkdir", "symlink", "remove", "chown").Draw(r, "declared"))
			if rapid.IntRange(0, 3).Draw(r, "upgrade") == 0 {
				m.write("os/usr/bin/tool", fmt.Sprint(i))
				m.write("os/etc/default.conf", fmt.Sprint(i))
			}
			last = m.try(pass("apply", "--prune")...)
		}
		state := func() map[string]string {
			all := describeTree(m.generation(0))
			maps.DeleteFunc(all, func(path, _ string) bool { return strings.HasPrefix(path, "/var") })
			for path, description := range describeTree(m.path(varDir)) {
				all["/var"+path] = description
			}
			return all
		}
		stepwise := state()
		if again := m.try(pass("plan", "--prune", "--exit-code")...); last.code == 0 && again.code != 0 {
			r.Fatalf("it has not converged: %v", again)
		}
		m.sh("rm -rf sr; mv direct sr")
		if direct := m.try(pass("apply", "--prune")...); direct.code != last.code {
			r.Fatalf("step by step: %v\ndirectly: %v", last, direct)
		}
		directly := state()
		for _, path := range differences(stepwise, directly) {
			if last.code == 0 {
				r.Fatalf("%s is %s step by step, and %s directly", path, stepwise[path], directly[path])
			}
		}
	})
}
