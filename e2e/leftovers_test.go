package e2e

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/aymanbagabas/go-udiff"
)

// applyDespite runs an apply whose only errors are leftovers, one of which must match. The pass after
// it must say the same, and write nothing.
func (m *machine) applyDespite(pattern string) {
	r := m.tryApply()
	m.matches(r.stderr, "Sysroot.* cannot remove the leftover .*"+pattern)
	for line := range strings.Lines(r.stderr) {
		m.matches(line, "cannot remove the leftover")
	}
	before := m.snapshot("sr")
	for _, again := range []result{m.plan(), m.try(pass("apply")...)} {
		if again.code != 1 || again.stderr != r.stderr || !strings.HasPrefix(again.stdout, "No changes") {
			m.t.Fatalf("after %v\nthe next pass gave %v", r, again)
		}
	}
	m.unchanged("sr", before, "a pass with only a leftover")
}

// followAdvice runs the commands that a pass suggests, and then one that must succeed.
func (m *machine) followAdvice() {
	for _, command := range regexp.MustCompile("run `(.*)`").FindAllStringSubmatch(m.plan().stderr, -1) {
		m.sh(command[1])
	}
	m.matches(m.apply(), "clean leftovers")
}

// everything names all in the sysroot, without what differs with the number of switches and with serials,
// and without the copies of edits that are set aside.
func (m *machine) everything() string {
	m.judge() // ostree makes a cache folder
	return m.sh(`cd sr; find . -path ./ostree/reconcile/aside -prune -o -path ./ostree/repo/refs/heads/ostree -prune -o -type d -path './ostree/repo/objects/*' -o -print |
		sed -E 's/([0-9a-f]{64})\.[0-9]+/\1/; s/(boot|loader)\.[01]/\1.N/' | sort`)
}

// ownDisk gives the sysroot a filesystem that goes with the test, whatever flags and mounts are left in it.
func ownDisk(t *testing.T) *machine {
	m := newMachine(t, "chattr", "mkfs.ext4")
	m.env = append(m.env, "SOURCE_DATE_EPOCH=1700000000")
	m.sh(`truncate -s 64M disk; mkfs.ext4 -q disk`)
	m.mount(t, "sr", "-o", "loop", "disk")
	return m
}

func TestLeftoverStopsNothing(t *testing.T) {
	t.Parallel()
	// Each folder is given for a sysroot at version 2, whose generation 1 is $1.
	folders := map[string]string{
		"generation": `$1/etc/sub`,
		"backing":    `sr/ostree/deploy/edge/backing/${1##*/}/root-transient`,
		"records":    `sr/ostree/reconcile/generations/edge/${1##*/}`,
		"kernel":     `$(dirname $(grep -rl 'kernel 1' sr/boot/ostree))`,
		"loader":     `sr/boot/loader.1`,
		"links":      `sr/ostree/boot.1.1`,
		"refs":       `sr/ostree/repo/refs/heads/ostree/1/1`,
		"seed":       `sr/ostree/deploy/edge/var.seed`,
		"staging":    `sr/ostree/repo/tmp/staging-reconcile-1`,
	}
	obstacles := map[string]struct{ script, message string }{
		"immutable file":   {`touch "$dir/.it's stuck"; chattr +i "$dir/.it's stuck"`, "stuck.* is immutable"},
		"append-only":      {`chattr +a $dir`, "is append-only"},
		"mount point":      {`mount --bind precious $dir`, "is a mount point"},
		"protected parent": {`mkdir -p $dir/.a/b; mount --bind precious $dir/.a/b; chattr +i $dir/.a`, "is immutable"},
	}
	cases := [][2]string{
		{"generation", "immutable file"}, {"generation", "protected parent"}, {"backing", "mount point"}, {"records", "immutable file"},
		{"kernel", "immutable file"}, {"kernel", "append-only"}, {"loader", "immutable file"}, {"loader", "append-only"}, {"loader", "mount point"},
		{"links", "immutable file"}, {"refs", "append-only"}, {"seed", "immutable file"}, {"staging", "mount point"},
	}
	live := func(m *machine, spoil func(), apply func()) {
		for _, version := range []string{"1", "2"} {
			m.tree("os", version)
			m.run(pass("apply")...)
		}
		spoil()
		// Version 1 comes back under the names that it had, and /var lacks something that needs a seed.
		m.sh(`rm -rf "$1"/home`, varDir)
		for _, version := range []string{"3", "1", "4"} {
			m.tree("os", version)
			m.declare("Overlay", "config", fmt.Sprintf("{stateroot: edge, files: [{path: /etc/a, content: v%s}]}", version))
			apply()
			m.holds(m.generation(0)+"/usr/bin/tool", "tool "+version+"\n")
			m.holds(m.generation(0)+"/etc/a", "v"+version)
		}
	}
	undisturbed := ownDisk(t)
	live(undisturbed, func() {}, func() { undisturbed.run(pass("apply")...) })
	want := undisturbed.everything()
	objects := func(listing string) int { return strings.Count(listing, "/objects/") }

	for _, c := range cases {
		t.Run(c[0]+", "+c[1], func(t *testing.T) {
			t.Parallel()
			m := ownDisk(t)
			m.write("precious/data", "not ours")
			obstacle := obstacles[c[1]]
			live(m, func() { m.sh(`dir=`+folders[c[0]]+`; mkdir -p $dir; `+obstacle.script, m.generation(1)) }, func() { m.applyDespite(obstacle.message) })
			if got := m.everything(); objects(got) != objects(want) || strings.Count(got, "/usr/bin/tool") != 2 {
				t.Errorf("other cleaning has stopped:\n%s", got)
			}
			if c[1] == "protected parent" {
				m.sh(`chattr -i sr/ostree/deploy/edge/deploy/*/etc/sub/.a`)
				m.applyDespite("is a mount point")
			}
			m.followAdvice()
			m.holds("precious/data", "not ours")
			if got := m.everything(); got != want {
				t.Errorf("the sysroot is not as it would have been:\n%s", udiff.Unified("undisturbed", "now", want, got))
			}
		})
	}
}

// A file in /usr is a link to its object, so the flag is on both.
func TestLeftoverObject(t *testing.T) {
	t.Parallel()
	m := ownDisk(t)
	upgrade := func(version string) { m.tree("os", version); m.try(pass("apply")...) }
	upgrade("1")
	first := m.generation(0)
	commit := m.status().Deployments[0].Commit
	commitFile := filepath.Join("sr/ostree/repo/objects", commit[:2], commit[2:]+".commit")
	m.run("chattr", "+i", first+"/usr/bin/tool", commitFile)
	upgrade("2")
	m.tree("os", "3")
	m.applyDespite(`\.commit: it is immutable`)
	m.run("chattr", "-i", commitFile)
	m.applyDespite(`\.file: it is immutable`)
	if m.exists(commitFile) {
		t.Error("the commit was not pruned")
	}

	// The object is needed again, and so no leftover any more.
	m.tree("os", "1")
	m.applyDespite("usr/bin/tool is immutable")
	if said := m.plan().stderr; strings.Contains(said, "objects") {
		t.Error(said)
	}
	m.matches(m.run("reconcile", "rollback", "--sysroot", "sr"), "note: cannot remove the leftover")
	m.holds(m.generation(0)+"/usr/bin/tool", "tool 3\n")
	m.followAdvice()
	m.holds(m.generation(1)+"/usr/bin/tool", "tool 1\n")
}

func TestLeftoverOnARunningNode(t *testing.T) {
	t.Parallel()
	m := ownDisk(t)
	need(t, "git")
	m.sh(`mkdir repo; mv m repo; git init -q repo`)
	apply := func(version string) (revision string, r result) {
		m.tree("repo/os", version)
		revision = m.sh(`cd repo; git add .; git commit -qm change; git rev-parse HEAD`)
		return revision, m.try("reconcile", "apply", "--git", "repo", "m", "--sysroot", "sr")
	}
	apply("1")
	m.run("chattr", "+i", m.generation(0)+"/etc/default.conf")
	apply("2")
	revision, r := apply("3")
	if s := m.status(); r.code != 1 || s.Revision != revision || !strings.Contains(s.LastError, "default.conf is immutable") {
		t.Fatalf("the status is %+v after %v", s, r)
	}

	// There, the sysroot is read-only.
	m.env = append(m.env, "BOOTED="+m.generation(0))
	booted := filepath.Join(checkout, "e2e/testdata/booted.sh")
	advice := regexp.MustCompile("run `(.*)`").FindStringSubmatch(m.try(booted, "reconcile", "plan", "repo/m").stderr)
	if advice == nil {
		t.Fatal("the plan gives no way out")
	}
	m.run(booted, "sh", "-c", advice[1])
	m.matches(m.run(booted, "reconcile", "apply", "repo/m"), "clean leftovers")
}
