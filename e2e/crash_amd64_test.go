package e2e

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// upgrade is a machine that is about to get a new system with a new package, new files and new
// kernel arguments, and to drop its oldest generation. Its sysroot is in before/.
type upgrade struct {
	*machine
	old, fresh map[string]string // the default generation, before and after
	listing    string            // of the whole sysroot after an undisturbed upgrade
	points     int
}

func newUpgrade(t *testing.T) *upgrade {
	u := &upgrade{machine: newMachine(t, "rpm")}
	rpms := rpmFixtures(t)
	u.env = append(u.env, "SOURCE_DATE_EPOCH=1700000000")
	u.sh(`mkdir -p os sr/boot/grub; rpm --root "$PWD/os" --dbpath /var/lib/rpm -i --nosignature "$1/base-1.rpm"; ln -s ../loader/grub.cfg sr/boot/grub/grub.cfg`, rpms)
	declare := func(version, agent int, files string) {
		for _, name := range []string{"boot/vmlinuz-6.1", "usr/share/version", "etc/default.conf", "usr/lib/deep/er/file"} {
			u.write("os/"+name, fmt.Sprint(name, version))
		}
		u.declare("Deployment", "os", fmt.Sprintf("{stateroot: edge, source: {directory: ../os}, kernelArgs: [version=%d], healthChecks: [{command: [true]}]}", version))
		u.declare("PersistedPackages", "tools", fmt.Sprintf("{stateroot: edge, verify: none, rpms: [%s/agent-%d.rpm, %[1]s/library-1.rpm]}", rpms, agent))
		u.declare("Overlay", "config", fmt.Sprintf("{stateroot: edge, files: [{path: /etc/app/conf, content: v%d}, {path: /usr/share/site, content: v%[1]d}, {path: /var/lib/site, content: v%[1]d}, %s]}", version, files))
	}
	declare(1, 1, "{path: /etc/withdrawn, content: x}")
	u.apply()
	declare(2, 1, "{path: /etc/withdrawn, content: x}")
	u.apply()
	u.write(u.generation(0)+"/etc/edited", "an edit")
	u.write(u.generation(0)+"/etc/replaced", "a local file")
	u.write(varDir+"/lib/data", "precious")
	u.old = u.defaultGeneration()
	u.sh("cp -a sr before")

	declare(3, 2, "{path: /etc/replaced, content: declared, mode: 600}, {path: /var/new/file, content: x}")
	u.traced(func(string) verdict { u.points++; return verdict{} })
	u.fresh, u.listing = u.defaultGeneration(), u.list()
	u.check(os.RemoveAll(u.path("sr")))
	return u
}

func (m *machine) traced(decide func(change string) verdict) int {
	output, err := os.Create(m.path("traced.log"))
	m.check(err)
	defer output.Close()
	cmd := m.command(pass("apply")...)
	cmd.Stdout, cmd.Stderr = output, output
	code, err := trace(cmd, decide)
	m.check(err)
	return code
}

// defaultGeneration describes all of the default that a boot would see, kernel and arguments included.
func (m *machine) defaultGeneration() map[string]string {
	all := describeTree(m.generation(0))
	entry := m.sh(`cat $(ls sr/boot/loader/entries/* | tail -n 1)`)
	kernel := regexp.MustCompile(`(?m)^linux (\S+)`).FindStringSubmatch(entry)[1]
	all["kernel"], all["arguments"] = m.read("sr/boot"+kernel), fmt.Sprint(m.status().Deployments[0].KernelArgs)
	if link := regexp.MustCompile(`ostree=\S+`); link.FindString(m.read("sr/boot/grub/grub.cfg")) != link.FindString(entry) {
		m.t.Fatalf("GRUB's first entry is not the default")
	}
	return all
}

// list names all in the sysroot, without what may differ between two good runs: the halves of /boot
// in use, and serials. Objects are only counted, since rpm's database is new each time.
func (m *machine) list() string {
	return m.sh(`cd sr; find ostree/repo/objects -type f | wc -l
		find . -path ./ostree/repo/objects -prune -o -path ./lost+found -prune -o -path ./ostree/repo/tmp/cache -prune -o -print |
		sed -E 's/[0-9a-f]{64}(\.[0-9]+)?/X/g; s/(boot|loader)\.[01]/\1.N/; s|heads/ostree/[01].*||' | sort -u`)
}

// at returns a decision that strikes the nth change, and notes what that was.
func at(n int, struck *string, strike func() verdict) func(string) verdict {
	return func(change string) verdict {
		if n--; n != -1 {
			return verdict{}
		}
		*struck = change
		return strike()
	}
}

// checkSurvived checks a sysroot after a fault, and then that the next apply makes it all good.
func (u *upgrade) checkSurvived(m *machine) (wasNew bool) {
	m.judge()
	now := m.defaultGeneration()
	if wasNew = now["arguments"] == u.fresh["arguments"]; !maps.Equal(now, map[bool]map[string]string{true: u.fresh, false: u.old}[wasNew]) {
		m.t.Fatalf("the default is neither old nor new; it differs from the old at %q, and from the new at %q", differences(now, u.old), differences(now, u.fresh))
	}
	if site := m.read(varDir + "/lib/site"); site != "v2" && (site != "v3" || !wasNew) {
		m.t.Fatalf("/var/lib/site holds %q", site)
	}
	m.run(pass("apply")...)
	m.judge()
	m.run("reconcile", "fsck", "--sysroot", "sr")
	m.holds(varDir+"/lib/data", "precious")
	m.holds(varDir+"/lib/site", "v3")
	if now := m.defaultGeneration(); !maps.Equal(now, u.fresh) {
		m.t.Fatalf("the next apply did not converge: %q", differences(now, u.fresh))
	}
	if got, want := strings.Split(m.list(), "\n"), strings.Split(u.listing, "\n"); !slices.Equal(got, want) {
		m.t.Fatalf("litter: %q; missing: %q", without(got, want), without(want, got))
	}
	// The local file that a declared one has replaced can still come back.
	m.sh(`cp -r m/. withdrawn; sed -i 's|/etc/replaced|/etc/other|' withdrawn/overlay-config.yaml; reconcile apply withdrawn --sysroot sr`)
	m.holds(m.generation(0)+"/etc/replaced", "a local file")
	return wasNew
}

func without(all, some []string) []string {
	return slices.DeleteFunc(slices.Clone(all), func(s string) bool { return slices.Contains(some, s) })
}

// eachPoint runs a trial for a seeded sample of the upgrade's changes, or with RECONCILE_EVERY_POINT for all.
func (u *upgrade) eachPoint(t *testing.T, seed uint64, sample int, trial func(t *testing.T, m *machine, point int) (struck string)) {
	points := rand.New(rand.NewPCG(seed, 0)).Perm(u.points)
	if os.Getenv("RECONCILE_EVERY_POINT") == "" {
		points = points[:sample]
	}
	var struck, fresh atomic.Int64
	t.Cleanup(func() {
		t.Logf("%d of the upgrade's %d changes to the disk were struck; the default was then new after %d", struck.Load(), u.points, fresh.Load())
		if int(struck.Load()) < len(points)*9/10 && !t.Failed() {
			t.Error("too few faults have struck")
		}
	})
	for _, point := range points {
		t.Run(fmt.Sprint(point), func(t *testing.T) {
			t.Parallel()
			m := &machine{t: t, dir: scratchDir(t), env: u.env}
			m.sh(`cp -r "$1/m" .; ln -s "$1/os" .`, u.dir)
			change := trial(t, m, point)
			if change != "" {
				struck.Add(1)
			}
			defer func() {
				if t.Failed() {
					t.Logf("the fault struck at %q, and the apply said:\n%s", change, m.read("traced.log"))
				}
			}()
			if u.checkSurvived(m) {
				fresh.Add(1)
			}
		})
	}
}

func TestCrashByKill(t *testing.T) {
	t.Parallel()
	u := newUpgrade(t)
	if u.points < 500 {
		t.Errorf("the upgrade makes only %d changes", u.points)
	}
	u.eachPoint(t, 1, 24, func(_ *testing.T, m *machine, point int) (struck string) {
		m.sh(`cp -a "$1/before" sr`, u.dir)
		m.traced(at(point, &struck, func() verdict { return verdict{kill: true} }))
		return struck
	})
}

// From one change on, the disk fails: once, or for good.
func TestCrashByError(t *testing.T) {
	t.Parallel()
	u := newUpgrade(t)
	u.eachPoint(t, 2, 16, func(t *testing.T, m *machine, point int) (struck string) {
		m.sh(`cp -a "$1/before" sr`, u.dir)
		errno, lasting := []syscall.Errno{unix.EIO, unix.ENOSPC, unix.EROFS}[point%3], point%2 == 0
		first := at(point, &struck, func() verdict { return verdict{fail: errno} })
		code := m.traced(func(change string) verdict {
			if struck != "" && lasting {
				return verdict{fail: errno}
			}
			return first(change)
		})
		if code > 1 || code == 1 && !strings.Contains(m.read("traced.log"), errno.Error()) {
			t.Errorf("after %v at %s it ended with %d:\n%s", errno, struck, code, m.read("traced.log"))
		}
		return struck
	})
}

// shutDown stops a filesystem dead: what has not reached its disk never will. With flushLog, names
// and sizes are saved but data is not, which is the worst that a journal allows.
func shutDown(dir string, flushLog bool) error {
	const ioctlShutdown = 0x8004587d
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	const loopDevices = 7
	if st := (unix.Stat_t{}); unix.Fstat(fd, &st) != nil || unix.Major(st.Dev) != loopDevices {
		return fmt.Errorf("%s is not on a loop device", dir)
	}
	return unix.IoctlSetPointerInt(fd, ioctlShutdown, map[bool]int{true: 1, false: 2}[flushLog])
}

// powerOn mounts what has reached the disk. That takes a copy, since the dead filesystem lives on for
// as long as any mount namespace has it, and would be mounted again as it is.
func (m *machine) powerOn() {
	m.sh(`umount --lazy sr; cp --sparse=always disk survivor; mv survivor disk; mount -o loop disk sr`)
}

func TestCrashByPowerLoss(t *testing.T) {
	t.Parallel()
	need(t, "mkfs.ext4", "mkfs.xfs")
	u := newUpgrade(t)
	u.eachPoint(t, 3, 12, func(t *testing.T, m *machine, point int) (struck string) {
		m.sh(`truncate -s 320M disk; mkfs.$1 -q disk`, []string{"ext4", "xfs"}[point/2%2])
		// Without nouuid, XFS would refuse the copy that powerOn mounts.
		m.mount(t, "sr", "-o", []string{"loop", "loop,nouuid"}[point/2%2], "disk")
		m.sh(`cp -a "$1/before/." sr; sync -f sr`, u.dir)
		cutPower := func() verdict {
			m.check(shutDown(m.path("sr"), point%2 == 0))
			return verdict{kill: true}
		}
		// Shutting down waits for a thaw, so the power goes just after one instead.
		strike := at(point, &struck, cutPower)
		m.traced(func(change string) verdict {
			if change == "thaw" || struck != "" {
				return verdict{}
			}
			return strike(change)
		})
		m.powerOn()
		return struck
	})
}

// What an apply has reported as done survives a power cut, and so does a first apply's /var.
func TestCrashAfterSuccess(t *testing.T) {
	t.Parallel()
	m := newMachine(t, "mkfs.ext4")
	m.sh(`truncate -s 64M disk; mkfs.ext4 -q disk`)
	m.mount(t, "sr", "-o", "loop", "disk")
	for _, version := range []string{"1", "1", "2"} {
		m.tree("os", version)
		m.declare("Overlay", "config", fmt.Sprintf("{stateroot: edge, files: [{path: /etc/a, content: %d}, {path: /var/b, content: %[1]d}]}", rand.Int()))
		m.run(pass("apply")...)
		m.check(shutDown(m.path("sr"), false))
		m.powerOn()
		// Only the removal of what is no longer needed is not waited for.
		m.matches(m.apply(), `\A(No changes|Sysroot .*\n  - clean leftovers .*\n\nApplied 1 change)`)
	}
}

func TestCrashOfAFirstApply(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.tree("os", "1")
	m.write("os/var/lib/seed", "seed")
	// The report is a log, in which a pass that is killed leaves a gap.
	m.declare("Stateroot", "edge", "{report: ''}")
	m.declare("Overlay", "config", "{stateroot: edge, files: [{path: /etc/a, content: a}]}")
	points, step := 0, 7
	m.traced(func(string) verdict { points++; return verdict{} })
	want := m.list()
	if os.Getenv("RECONCILE_EVERY_POINT") != "" {
		step = 1
	}
	for point := 0; point < points; point += step {
		m.check(os.RemoveAll(m.path("sr")))
		var struck string
		m.traced(at(point, &struck, func() verdict { return verdict{kill: true} }))
		m.run(pass("apply")...)
		m.judge()
		if got := m.list(); got != want {
			t.Fatalf("after a kill at change %d (%s): litter %q; missing %q", point, struck,
				without(strings.Fields(got), strings.Fields(want)), without(strings.Fields(want), strings.Fields(got)))
		}
	}
	t.Logf("a first apply makes %d changes", points)
}

func TestCrashWhileFrozen(t *testing.T) {
	t.Parallel()
	m := newMachine(t, "mkfs.ext4", "fsfreeze")
	m.sh(`truncate -s 64M disk; mkfs.ext4 -q disk`)
	m.mount(t, "sr", "-o", "loop", "disk")
	t.Cleanup(func() { m.try("fsfreeze", "--unfreeze", "sr") })
	m.tree("os", "1")
	if m.traced(func(change string) verdict { return verdict{kill: change == "thaw"} }) != -1 {
		t.Fatal("the sysroot's own filesystem was never frozen")
	}
	m.eventually("the filesystem is thawed", func() bool { return m.try("sh", "-c", "fsfreeze --freeze sr && fsfreeze --unfreeze sr").code == 0 })
	m.apply()

	// A sysroot in a folder of some filesystem is no reason to freeze that.
	m.sh(`umount sr; rmdir sr`)
	m.mount(t, "other", "-o", "loop", "disk")
	m.sh(`mkdir other/folder; ln -s other/folder sr`)
	if m.traced(func(change string) verdict { return verdict{kill: change == "thaw"} }) != 0 {
		t.Error("a filesystem that is not the sysroot's own was frozen")
	}
}
