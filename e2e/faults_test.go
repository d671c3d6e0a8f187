package e2e

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

func TestFullDisk(t *testing.T) {
	t.Parallel()
	m := newMachine(t, "mkfs.ext4")
	m.sh(`truncate -s 32M disk boot; mkfs.ext4 -q disk; mkfs.ext4 -q -m 0 boot`)
	m.mount(t, "sr", "-o", "loop", "disk")
	m.mount(t, "sr/boot", "-o", "loop", "boot")
	m.tree("os", "1")
	m.apply()
	m.run("ostree", "config", "--repo=sr/ostree/repo", "set", "core.min-free-space-percent", "0")
	for i, filler := range []string{"sr/filler", "sr/boot/filler"} {
		m.tree("os", fmt.Sprint(i+2))
		m.sh(`head -c 1M /dev/urandom >os/boot/vmlinuz-6.1; for size in 1M 1K; do dd if=/dev/zero bs=$size >>"$1" 2>/dev/null || sync -f "$1"; done`, filler)
		before := m.menu()
		if r := m.try(pass("apply")...); r.code != 1 || !strings.Contains(r.stderr, "space") || m.menu() != before {
			t.Fatalf("with %s: %v", filler, r)
		}
		m.check(os.Remove(m.path(filler)))
		m.apply()
	}
}

func TestReadOnlySysroot(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.mount(t, "sr", "-t", "tmpfs", "tmpfs")
	m.tree("os", "1")
	m.apply()
	m.run("mount", "-o", "remount,ro", "sr")
	m.matches(m.run(pass("apply")...), "No changes")
	m.tree("os", "2")
	m.matches(m.plan().stdout, "deploy a new generation")
	m.matches(m.try(pass("apply")...).stderr, "cannot write to the sysroot: .*read-only file system")
	m.run("mount", "-o", "remount,rw", "sr")
	m.apply()
}

func together(commands ...func()) {
	var running sync.WaitGroup
	for _, command := range commands {
		running.Go(command)
	}
	running.Wait()
}

func TestTwoAppliesAtOnce(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	for round := range 12 {
		if round%3 == 0 {
			m.check(os.RemoveAll(m.path("sr")))
		}
		m.tree("os", fmt.Sprint(round))
		var results [3]result
		apply := func(i int) func() { return func() { results[i] = m.try(pass("apply")...) } }
		together(apply(0), apply(1), apply(2))
		if all := fmt.Sprint(results); strings.Count(all, "exit status 0") != 3 || strings.Count(all, "deploy generation") != 1 {
			t.Fatalf("round %d: %s", round, all)
		}
		m.matches(m.apply(), `\ANo changes`)
	}
}

func TestApplyRacingOSTree(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.tree("os", "0")
	m.apply()
	m.shapedTree("other", "9")
	m.sh(`ostree admin os-init --sysroot=sr lab; ostree commit --repo=sr/ostree/repo -b other other`)
	for round := 1; round <= 6; round++ {
		m.tree("os", fmt.Sprint(round))
		var ours, theirs result
		together(
			func() {
				ours = m.try(append([]string{"sh", "-c", fmt.Sprintf(`sleep 0.0%d; exec "$@"`, round), "sh"}, pass("apply")...)...)
			},
			func() {
				theirs = m.try("ostree", "admin", "deploy", "--sysroot=sr", "--os=lab", "--not-as-default", "--retain", fmt.Sprint("--karg=round=", round), "other")
			})
		m.judge()
		// Neither may undo what the other has done.
		if menu := m.menu(); ours.code+theirs.code != 0 || strings.Count(menu, "{lab ") != round || !strings.Contains(menu, fmt.Sprint("Test OS ", round)) {
			t.Fatalf("round %d: %s\nours: %v\ntheirs: %v", round, menu, ours, theirs)
		}
	}
}

func TestSaysWhomItWaitsFor(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.tree("os", "1")
	m.apply()
	lock, err := os.OpenFile(m.path("sr/ostree/lock"), os.O_RDWR, 0)
	m.check(err)
	m.check(unix.FcntlFlock(lock.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
	m.tree("os", "2")
	cmd := m.command(append([]string{"sh", "-c", `exec "$@" 2>log`, "sh"}, pass("apply")...)...)
	m.check(cmd.Start())
	m.eventually("it says who holds the lock", func() bool {
		log, _ := os.ReadFile(m.path("log"))
		return strings.Contains(string(log), "waiting for a lock") && strings.Contains(string(log), "(pid ")
	})
	if len(m.status().Deployments) != 1 {
		t.Error("it did not wait")
	}
	// libostree unlinks the file before it lets go.
	m.check(os.Remove(lock.Name()))
	m.check(lock.Close())
	m.check(cmd.Wait())
	m.holds(m.generation(0)+"/usr/bin/tool", "tool 2\n")
}
