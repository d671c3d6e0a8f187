package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

// failer is what tests, scripts and property checks have in common.
type failer interface {
	Fatalf(format string, args ...any)
}

// machine is a folder with manifests in m/, and a sysroot in sr/.
type machine struct {
	t   failer
	dir string
	env []string
}

// newMachine needs root and ostree, which judges every apply.
func newMachine(t *testing.T, needs ...string) *machine {
	t.Helper()
	need(t, append([]string{"root", "ostree"}, needs...)...)
	return machineIn(t, scratchDir(t))
}

// scratchDir has a short name, for the sake of sockets, and is removed whatever is in it.
func scratchDir(t testing.TB) string {
	dir, err := os.MkdirTemp(scratch, "t")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func machineIn(t failer, dir string) *machine {
	m := &machine{t: t, dir: dir, env: []string{"HOME=" + dir, "XDG_CACHE_HOME=" + dir + "/cache"}}
	m.declare("Stateroot", "edge", "{}")
	m.declare("Deployment", "os", "{stateroot: edge, source: {directory: ../os}}")
	return m
}

func (m *machine) check(err error) {
	if err != nil {
		m.t.Fatalf("%v", err)
	}
}

func (m *machine) path(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(m.dir, name)
}

func (m *machine) write(name, text string) {
	m.check(os.MkdirAll(filepath.Dir(m.path(name)), 0o755))
	m.check(os.WriteFile(m.path(name), []byte(text), 0o644))
}

func (m *machine) read(name string) string {
	data, err := os.ReadFile(m.path(name))
	m.check(err)
	return string(data)
}

func (m *machine) exists(name string) bool {
	_, err := os.Lstat(m.path(name))
	return err == nil
}

// holds fails unless a file has exactly this text.
func (m *machine) holds(name, text string) {
	if got := m.read(name); got != text {
		m.t.Fatalf("%s holds %q, not %q", name, got, text)
	}
}

func manifest(kind, name, spec string) string {
	return fmt.Sprintf("apiVersion: reconcile/v1\nkind: %s\nmetadata: {name: %s}\nspec: %s\n", kind, name, spec)
}

func manifestPath(kind, name string) string {
	return "m/" + strings.ToLower(kind) + "-" + name + ".yaml"
}

func (m *machine) declare(kind, name, spec string) {
	m.write(manifestPath(kind, name), manifest(kind, name, spec))
}
func (m *machine) undeclare(kind, name string) { m.check(os.Remove(m.path(manifestPath(kind, name)))) }

// tree makes an ordinary root filesystem, or makes the one that is there another version.
func (m *machine) tree(dir, version string) {
	for name, text := range map[string]string{
		"usr/lib/os-release": "ID=test\nPRETTY_NAME=\"Test OS " + version + "\"\n", "usr/bin/tool": "tool " + version + "\n", "usr/share/common": "in every version\n",
		"boot/vmlinuz-6.1": "kernel " + version + "\n", "boot/initrd.img-6.1": "initramfs " + version + "\n", "etc/default.conf": "default " + version + "\n",
		"etc/passwd": "root:x:0:0::/root:/bin/sh\napp:x:500:500::/var/lib/app:/bin/false\n", "etc/group": "root:x:0:\napp:x:500:\n",
	} {
		m.write(filepath.Join(dir, name), text)
	}
	for _, name := range []string{"bin", "lib", "lib64", "sbin"} {
		if !m.exists(filepath.Join(dir, name)) {
			m.check(os.Symlink("usr/"+name, m.path(filepath.Join(dir, name))))
		}
	}
}

// shapedTree is tree for one in OSTree's shape.
func (m *machine) shapedTree(dir, version string) {
	m.check(os.RemoveAll(m.path(dir)))
	m.tree(dir, version)
	m.sh(`cd "$1"; mkdir -p usr/lib/modules/6.1 sysroot var run proc dev tmp; mv etc usr/etc; ln -s sysroot/ostree ostree; ln -s var/roothome root
		mv boot/vmlinuz-6.1 usr/lib/modules/6.1/vmlinuz; mv boot/initrd.img-6.1 usr/lib/modules/6.1/initramfs.img`, dir)
}

type result struct {
	stdout, stderr string
	code           int
}

func (r result) String() string {
	return fmt.Sprintf("exit status %d\n--- stdout\n%s--- stderr\n%s", r.code, r.stdout, r.stderr)
}

func (m *machine) command(args ...string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Env, cmd.WaitDelay = m.dir, append(os.Environ(), m.env...), time.Second
	return cmd
}

// hangLimit is far above what any command takes. It only turns a hang into a failure that says where.
const hangLimit = 10 * time.Minute

func (m *machine) runCommand(cmd *exec.Cmd) result {
	var stdout, stderr bytes.Buffer
	if cmd.Stderr = &stderr; cmd.Stdout == nil {
		cmd.Stdout = &stdout
	}
	m.check(cmd.Start())
	defer time.AfterFunc(hangLimit, func() { _ = cmd.Process.Signal(syscall.SIGQUIT) }).Stop()
	if err := cmd.Wait(); err != nil && !errors.As(err, new(*exec.ExitError)) && !errors.Is(err, exec.ErrWaitDelay) {
		m.check(err)
	}
	return result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

func (m *machine) try(args ...string) result { return m.runCommand(m.command(args...)) }

// run runs a command that must succeed, and returns its output.
func (m *machine) run(args ...string) string {
	r := m.try(args...)
	if r.code != 0 {
		m.t.Fatalf("%q: %v", args, r)
	}
	return r.stdout
}

func (m *machine) sh(script string, args ...string) string {
	return strings.TrimSpace(m.run(append([]string{"sh", "-euc", script, "sh"}, args...)...))
}

func pass(verb string, flags ...string) []string {
	return append([]string{"reconcile", verb, "m", "--sysroot", "sr", "--node", "node1"}, flags...)
}

// report is the JSON of plan and apply.
type report struct {
	Changed        bool
	RebootRequired bool
	Resources      []struct {
		Kind, Name, Error string
		Actions           []struct{ Action, Target string }
	}
}

func decode[T any](m *machine, text string) (value T) {
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		m.t.Fatalf("%v in:\n%s", err, text)
	}
	return value
}

// plan runs a plan, which must never write.
func (m *machine) plan(flags ...string) result {
	before := m.snapshot("sr")
	r := m.try(pass("plan", flags...)...)
	m.unchanged("sr", before, "plan")
	return r
}

// tryApply runs an apply, and holds it to the promises that every apply makes.
func (m *machine) tryApply(flags ...string) result {
	planned := m.plan(append(flags, "--exit-code")...)
	r := m.try(pass("apply", flags...)...)
	if m.judge(); r.code != 0 {
		return r
	}
	changed := !strings.Contains(r.stdout, "No changes.") && !strings.Contains(r.stdout, `"changed": false`)
	if planned.code != map[bool]int{true: 3, false: 0}[changed] {
		m.t.Fatalf("plan and apply disagree.\nplan: %v\napply: %v", planned, r)
	}
	before := m.snapshot("sr")
	if again := m.run(pass("apply", append(flags, "-o", "json")...)...); decode[report](m, again).Changed {
		m.t.Fatalf("a second apply changed something:\n%s\nafter the first: %v", again, r)
	}
	m.unchanged("sr", before, "a second apply")
	return r
}

func (m *machine) apply(flags ...string) string {
	r := m.tryApply(flags...)
	if r.code != 0 {
		m.t.Fatalf("apply: %v", r)
	}
	return r.stdout
}

// refuse runs an apply that must fail with a message, and leave the boot menu as it was.
func (m *machine) refuse(pattern string, flags ...string) {
	before := m.menu()
	r := m.tryApply(flags...)
	if r.code != 1 || !regexp.MustCompile(pattern).MatchString(r.stderr) {
		m.t.Fatalf("apply should have failed with %q: %v", pattern, r)
	}
	if after := m.menu(); after != before {
		m.t.Fatalf("a failed apply changed the menu from\n%s\nto\n%s", before, after)
	}
}

func (m *machine) matches(text, pattern string) {
	if !regexp.MustCompile("(?m)" + pattern).MatchString(text) {
		m.t.Fatalf("no match for %q in:\n%s", pattern, text)
	}
}

// judge has real ostree check the sysroot.
func (m *machine) judge() {
	if _, err := exec.LookPath("ostree"); err != nil || !m.exists("sr/ostree/repo/objects") {
		return
	}
	m.run("ostree", "fsck", "--quiet", "--repo=sr/ostree/repo")
	status := m.run("ostree", "admin", "status", "--sysroot=sr")
	var seen, ours []string
	for _, match := range regexp.MustCompile(`(?m)^[ *] (\S+ [0-9a-f]{64}\.\d+)`).FindAllStringSubmatch(status, -1) {
		seen = append(seen, match[1])
	}
	for _, g := range m.status().Deployments {
		ours = append(ours, fmt.Sprintf("%s %s.%d", g.Stateroot, g.Commit, g.Serial))
	}
	if fmt.Sprint(seen) != fmt.Sprint(ours) {
		m.t.Fatalf("ostree lists %q, and reconcile %q", seen, ours)
	}
}

type status struct {
	Revision, LastError string
	RebootRequired      bool
	Rollbacks           []struct{ Reason string }
	Deployments         []struct {
		Stateroot, Commit, Title, Health string
		Serial                           int
		Booted                           bool
		KernelArgs                       []string
	}
}

// status is empty until the first apply has made the sysroot.
func (m *machine) status() status {
	if !m.exists("sr") {
		return status{}
	}
	return decode[status](m, m.run("reconcile", "status", "--sysroot", "sr", "-o", "json"))
}

func (m *machine) menu() string { return fmt.Sprint(m.status().Deployments) }

// generation returns the folder of a deployment, by its place in the menu.
func (m *machine) generation(index int) string {
	all := m.status().Deployments
	if index >= len(all) {
		m.t.Fatalf("there is no deployment %d, only %v", index, all)
	}
	return m.path(fmt.Sprintf("sr/ostree/deploy/%s/deploy/%s.%d", all[index].Stateroot, all[index].Commit, all[index].Serial))
}

const varDir = "sr/ostree/deploy/edge/var"

// snapshot notes the ctime of all below a folder. No write leaves that as it is.
func (m *machine) snapshot(dir string) map[string]string {
	all := map[string]string{}
	_ = filepath.WalkDir(m.path(dir), func(path string, _ fs.DirEntry, _ error) error { // a missing folder is an empty snapshot
		var st syscall.Stat_t
		if syscall.Lstat(path, &st) == nil {
			all[path] = fmt.Sprint(st.Ino, st.Ctim, st.Mtim, st.Size)
		}
		return nil
	})
	return all
}

func (m *machine) unchanged(dir string, before map[string]string, culprit string) {
	after := m.snapshot(dir)
	for _, pair := range [][2]map[string]string{{before, after}, {after, before}} {
		for path, state := range pair[0] {
			if pair[1][path] != state {
				m.t.Fatalf("%s wrote to %s", culprit, path)
			}
		}
	}
}

// mount mounts a filesystem on a folder of the machine, until the test ends.
func (m *machine) mount(t testing.TB, dir string, args ...string) {
	m.check(os.MkdirAll(m.path(dir), 0o755))
	m.run(append(append([]string{"mount"}, args...), dir)...)
	t.Cleanup(func() { _ = syscall.Unmount(m.path(dir), syscall.MNT_DETACH) }) // the test may have done it
}

// eventually waits for something that a watcher is to bring about.
func (m *machine) eventually(what string, done func() bool) {
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			m.t.Fatalf("gave up waiting until %s", what)
		}
	}
}
