package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

// follower is a machine that follows the git repository in repo/, with either build of reconcile.
type follower struct {
	*machine
	booted string // the name of the deployment that it runs
}

func (f *follower) reboot() { f.booted = filepath.Base(f.generation(0)) }

func (f *follower) running() string { return f.path("sr/ostree/deploy/edge/deploy/" + f.booted) }

// attempt runs a shell script on the running system.
func (f *follower) attempt(b build, script string) result {
	return f.try(b.command("BOOTED="+f.running(), filepath.Join(checkout, "e2e/testdata/booted.sh"), "sh", "-euc", script)...)
}

func (f *follower) do(b build, script string) string {
	r := f.attempt(b, script)
	if r.code != 0 {
		f.t.Fatalf("%s: %v", script, r)
	}
	return r.stdout
}

const follow = "reconcile apply --git /run/work/repo m --node node1"

// commit declares a version of the system. Version 3 fails its health check.
func (f *follower) commit(version, setting string, files ...string) {
	f.tree("repo/os", version)
	declare := func(kind, name, spec string) { f.write("repo/"+manifestPath(kind, name), manifest(kind, name, spec)) }
	declare("Deployment", "os", fmt.Sprintf("{stateroot: edge, source: {directory: ../os}, kernelArgs: [quiet], healthChecks: [{command: [test, %s, -ne, 3]}]}", version))
	declare("Overlay", "config", fmt.Sprintf("{stateroot: edge, restart: [first.service, second.service], files: [{path: /etc/app.conf, content: %s}]}", setting))
	declare("Overlay", "site", fmt.Sprintf("{stateroot: edge, files: [{path: /usr/share/site, content: site}, %s]}", strings.Join(files, ", ")))
	f.sh(`cd repo; git add .; git commit -qm change --allow-empty`)
}

// replacing are declared files that take the place of local ones, of a default, and of nothing.
var replacing = []string{
	"{path: /etc/local.conf, content: declared}", "{path: /etc/default.conf, content: declared}", "{path: /etc/new/file, content: declared}",
	"{path: /var/lib/local, content: declared}", "{path: /var/lib/new, content: declared}",
}

// fork goes on with a copy of the machine as it is now, which must have these records.
func (f *follower) fork(t *testing.T, name string, records []string, test func(*follower)) {
	for _, pattern := range records {
		if found, _ := filepath.Glob(f.path("sr/ostree/" + pattern)); len(found) == 0 {
			t.Errorf("%s: the release has written no %s", name, pattern)
		}
	}
	dir := scratchDir(t)
	f.run("cp", "-a", ".", dir)
	booted := f.booted
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(&follower{&machine{t: t, dir: dir, env: []string{"HOME=" + dir}}, booted})
	})
}

// opens checks that a build sees in the sysroot all that another one does, and finds it sound.
func (f *follower) opens(b, writer build) {
	then := decode[status](f.machine, f.do(writer, "reconcile status -o json"))
	if now := decode[status](f.machine, f.do(b, "reconcile status -o json")); fmt.Sprint(now) != fmt.Sprint(then) {
		f.t.Fatalf("the status was\n%+v\nand is\n%+v", then, now)
	}
	f.do(b, "reconcile fsck")
	f.judge()
}

// leavesTheMenu runs a pass that must make no generation, and returns what it has printed.
func (f *follower) leavesTheMenu(b build, flags string) string {
	before := f.menu()
	output := f.do(b, follow+" "+flags)
	if after := f.menu(); after != before {
		f.t.Fatalf("the menu has changed from\n%s\nto\n%s\nwith\n%s", before, after, output)
	}
	return output
}

func (f *follower) upgrades(b build, version string, files ...string) {
	f.commit(version, "v"+version, files...)
	f.do(b, follow+" --prune")
	f.reboot()
	f.do(b, follow+" --prune")
	f.judge()
	for path, text := range map[string]string{"/usr/bin/tool": "tool " + version + "\n", "/etc/app.conf": "v" + version, "/etc/edited": "edit", "/usr/bin/agent": "agent 1\n", "/usr/share/extra": "extra\n"} {
		f.holds(f.running()+path, text)
	}
	if health := f.status().Deployments[0].Health; health != "healthy" {
		f.t.Fatalf("version %s is %q", version, health)
	}
}

func TestReleasedSysroot(t *testing.T) {
	t.Parallel()
	old, now := released(t), today()
	f := &follower{machine: newMachine(t, "rpm")}
	rpms := rpmFixtures(t)
	f.declare("Remote", "vendor", "{url: 'http://127.0.0.1:1/repo', ed25519Keys: [../vendor.pub]}")
	f.declare("PersistedPackages", "tools", "{stateroot: edge, rpms: [../*.rpm], gpgKeys: [../key.asc], capture: true}")
	f.sh(`mkdir -p repo/os sr/boot/grub; ln -s ../loader/grub.cfg sr/boot/grub/grub.cfg; mv m repo; cd repo; git init -q
		cp "$1/agent-1.rpm" "$1/library-1.rpm" "$1/key.asc" .; head -c 32 /dev/zero | tr '\0' k | base64 >vendor.pub
		rpm --root "$PWD/os" --dbpath /var/lib/rpm -i --nosignature "$1/base-1.rpm"; rm os/boot/initramfs*`, rpms)
	f.commit("1", "v1")
	f.run(old.command("reconcile", "apply", "--git", "repo", "m", "--node", "node1", "--sysroot", "sr")...)
	f.reboot()
	f.write(f.running()+"/etc/edited", "edit")
	f.write(f.running()+"/etc/local.conf", "local")
	f.write(varDir+"/lib/local", "local")
	f.run(old.command("reconcile", "capture", "--root", varDir+"/..", "--install", rpms+"/extra-1.rpm")...)
	f.upgrades(old, "2", replacing...)

	f.commit("3", "v3", replacing...)
	f.do(old, follow)
	f.reboot()
	f.matches(f.attempt(old, "reconcile health").stderr, "health check .* failed")
	f.reboot()
	f.leavesTheMenu(old, "")
	f.fork(t, "after a rollback", []string{
		"reconcile/format", "reconcile/rejected.json", "reconcile/status.json", "reconcile/remotes/vendor/*", "reconcile/cache/os/source.json", "reconcile/cache/os/index",
		"reconcile/generations/edge/*/generation.json", "reconcile/generations/edge/*/etc/saved/*", "reconcile/stateroots/edge/var/saved/*",
		"deploy/edge/var/lib/reconcile/packages/declared/*.rpm", "deploy/edge/var/lib/reconcile/packages/captured/*.rpm", "deploy/edge/var/lib/reconcile/git/*", "../boot/reconcile.grubenv",
	}, func(f *follower) {
		f.opens(now, old)
		f.matches(f.leavesTheMenu(now, "-o json"), `(?s)"changed": false.*"held": "`)
		f.holds(f.running()+"/etc/app.conf", "v2")

		// What the release has declared is taken back, and what it has saved returns.
		f.upgrades(now, "4")
		f.holds(f.running()+"/etc/local.conf", "local")
		f.holds(f.running()+"/etc/default.conf", "default 4\n")
		f.holds(varDir+"/lib/local", "local")
		if f.exists(f.running()+"/etc/new/file") || f.exists(varDir+"/lib/new") {
			f.t.Fatalf("a file that is declared no more has stayed")
		}
	})

	// A pass is killed between its two units.
	f.commit("2", "changed", replacing...)
	f.attempt(old, `mkdir /run/killer; echo 'kill -9 $PPID' | sed '1i #!/bin/sh' >/run/killer/systemctl; chmod +x /run/killer/systemctl; PATH=/run/killer:$PATH `+follow+"; true")
	f.fork(t, "after a kill", []string{"reconcile/unfinished", "reconcile/units.json"}, func(f *follower) {
		f.write("systemctl.log", "")
		f.leavesTheMenu(now, "")
		f.matches(f.read("systemctl.log"), "restart -- second.service")
		f.holds(f.running()+"/etc/app.conf", "changed")
		f.matches(f.leavesTheMenu(now, ""), `\ANo changes`)

		// The rejection holds although other things were declared since.
		f.commit("3", "v3", replacing...)
		f.matches(f.leavesTheMenu(now, "-o json"), `"held": "`)
	})

	f.commit("4", "v4", replacing...)
	f.do(old, follow)
	f.write(f.running()+"/etc/late", "carried by the release")
	f.write(f.running()+"/etc/withdrawn", "carried by the release")
	f.do(old, "reconcile carry-edits")
	f.fork(t, "before a reboot", []string{"deploy/edge/deploy/*/etc/late"}, func(f *follower) {
		f.opens(now, old)
		f.matches(f.leavesTheMenu(now, ""), `(?m)^No changes`)
		f.do(now, "rm /etc/withdrawn; printf late >/etc/later; reconcile carry-edits")
		f.reboot()
		f.do(now, follow)
		f.holds(f.running()+"/etc/late", "carried by the release")
		f.holds(f.running()+"/etc/later", "late")
		if f.exists(f.running() + "/etc/withdrawn") {
			f.t.Fatalf("an edit that was undone has stayed")
		}

		// A rollback boots a system that has the release's binary.
		f.upgrades(now, "5", replacing...)
		f.do(now, "reconcile rollback")
		f.reboot()
		f.opens(old, now)
		f.leavesTheMenu(old, "")
		f.holds(f.running()+"/usr/bin/tool", "tool 4\n")
		f.upgrades(old, "6")
		f.holds(f.running()+"/etc/local.conf", "local")
		f.holds(varDir+"/lib/local", "local")
		f.matches(f.leavesTheMenu(now, ""), `(?m)^No changes`)
	})
}

func TestReleasedTakesTurnsWithAccounts(t *testing.T) {
	t.Parallel()
	old, now := released(t), today()
	f := &follower{machine: newMachine(t)}
	f.tree("m/os", "1")
	f.declare("Deployment", "os", "{stateroot: edge, source: {directory: os}}")
	f.apply()
	f.reboot()
	f.tree("m/os", "2")
	f.do(now, "useradd -U kept; reconcile apply m")
	f.do(old, "useradd -U gone; reconcile carry-edits")
	f.do(now, "userdel gone; reconcile carry-edits")
	f.holds(f.generation(0)+"/etc/passwd", f.read(f.running()+"/etc/passwd"))

	// The generation that a rollback returns to keeps its own.
	f.reboot()
	f.do(now, "userdel kept; reconcile rollback")
	f.do(old, "touch /etc/edited; reconcile carry-edits")
	f.do(now, "useradd -u 2000 late; reconcile carry-edits")
	f.matches(f.read(f.generation(0)+"/etc/passwd"), `(?s)kept:.*late:`)

	// What an older reconcile has copied to it is not its own.
	f.do(old, "useradd -U -u 2001 brief; reconcile carry-edits")
	f.do(now, "userdel brief; reconcile carry-edits")
	f.holds(f.generation(0)+"/etc/passwd", f.read(f.running()+"/etc/passwd"))
}

func TestReleasedGanetiDump(t *testing.T) {
	t.Parallel()
	old := released(t)
	m := newMachine(t, imageTools...)
	m.tree("m/os", "1")
	m.declare("Deployment", "os", "{stateroot: edge, source: {directory: os}}")
	m.write("m/config.yaml", greeting("first"))
	m.run(old.command("reconcile", "ganeti", "install", "then", "--variant", "web=m")...)
	m.run("reconcile", "ganeti", "install", "now", "--variant", "web=m")
	m.sh(`truncate -s 200M a.raw b.raw; OS_VARIANT=web INSTANCE_NAME=a DISK_0_PATH=a.raw then/create`)
	m.inDisk("a.raw", func() { m.write(varDir+"/lib/data", "precious") })
	m.sh(`EXPORT_DEVICE=a.raw then/export >dump; IMPORT_DEVICE=b.raw now/import <dump; cmp a.raw b.raw
		OS_VARIANT=web INSTANCE_NAME=b OLD_INSTANCE_NAME=a DISK_0_PATH=b.raw now/rename`)
	m.inDisk("b.raw", func() {
		m.apply()
		if s := m.status(); len(s.Deployments) != 1 {
			t.Fatalf("the menu is %v", s.Deployments)
		}
		m.tree("m/os", "2")
		m.apply()
		m.holds(m.generation(0)+"/usr/bin/tool", "tool 2\n")
		m.holds(m.generation(0)+"/etc/hostname", "b\n")
		m.holds(varDir+"/lib/data", "precious")
	})
}
