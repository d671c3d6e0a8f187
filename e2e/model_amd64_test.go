package e2e

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"reconcile/internal/policy/modeltest"
)

// otherBinary is tested in place of this checkout's, if it is set.
var otherBinary = os.Getenv("RECONCILE_MODEL_BINARY")

// TestModel takes the binary through random lives of a booted machine. See modeltest.Check for its settings.
func TestModel(t *testing.T) {
	need(t, "root", "ostree", "unshare", "nsenter")
	shared := &machine{t: t, dir: scratchDir(t)}
	shared.check(os.Mkdir(shared.path("bin"), 0o755))
	shared.run("cp", cmp.Or(otherBinary, program), "bin/reconcile")
	for version := 1; version <= modeltest.LastOS; version++ {
		shared.modelTree(version)
	}
	shared.modelTree(modeltest.ForeignOS)

	modeltest.Check(t, 10, 18, func(r *rapid.T, manifests modeltest.Manifests) modeltest.Machine {
		dir, err := os.MkdirTemp(shared.dir, "")
		shared.check(err)
		n := &node{machine: &machine{t: r, dir: dir}, shared: shared.dir, names: map[uint64]string{}}
		// Deployments are immutable, so the quick way to be rid of them is a filesystem of their own.
		shared.check(os.Mkdir(n.path("sr"), 0o755))
		shared.check(syscall.Mount("sr", n.path("sr"), "tmpfs", 0, "mode=0755"))
		r.Cleanup(func() {
			n.powerOff()
			shared.check(syscall.Unmount(n.path("sr"), syscall.MNT_DETACH))
			shared.check(os.RemoveAll(dir))
		})
		n.install(manifests)
		return n
	})
}

// modelTree makes a version of the model's OS.
func (m *machine) modelTree(version int) {
	dir := fmt.Sprint("os", version)
	m.shapedTree(dir, strconv.Itoa(version))
	etc := dir + "/usr/etc/"
	m.write(dir+"/usr/share/version", strconv.Itoa(version))
	m.write(etc+modeltest.Shipped.String(), modeltest.ShippedText(version))
	m.writeOwned(etc+"shadow", shadowText, 0, 0o600)
	m.writeOwned(dir+"/var/home/app/state", "state", appAccount, 0o644)
	if version == modeltest.ClashingOS {
		m.write(etc+modeltest.Clash.String()+"/file", "in a folder")
	}
	accounts := modeltest.Accounts(version)
	for _, name := range slices.Sorted(maps.Keys(accounts)) {
		m.addAccount(etc, name, accounts[name])
		m.writeOwned(etc+name+".key", name, accounts[name], 0o600)
		m.writeOwned(dir+"/usr/bin/"+name, name, accounts[name], 0o755)
	}
}

func (m *machine) writeOwned(name, text string, owner int, mode fs.FileMode) {
	m.write(name, text)
	m.own(name, owner, mode)
}

func (m *machine) own(name string, owner int, mode fs.FileMode) {
	m.check(os.Chown(m.path(name), owner, owner))
	m.check(os.Chmod(m.path(name), mode))
}

func (m *machine) addAccount(etc, name string, number int) {
	m.write(etc+"/passwd", m.read(etc+"/passwd")+fmt.Sprintf("%s:x:%d:%[2]d::/:/bin/sh\n", name, number))
	m.write(etc+"/group", m.read(etc+"/group")+fmt.Sprintf("%s:x:%d:\n", name, number))
}

const (
	appAccount = 500
	shadowText = "root:*:1::::::\n"
	serviceDir = varDir + "/lib/app"
	homeDir    = varDir + "/home/app"
	privateDir = varDir + "/private" // root's, on the filesystem of the account's home
)

// node is a machine that stays booted between commands.
type node struct {
	*machine
	shared string // holds the binary, and each version of the OS
	label  int
	names  map[uint64]string // short names for the generations, by inode

	root   string    // the running deployment
	init   *exec.Cmd // holds the mounts of this boot
	status nodeStatus
}

func (n *node) install(manifests modeltest.Manifests) {
	n.env = []string{"PATH=" + n.shared + "/bin:" + os.Getenv("PATH"), "HOME=" + n.dir}
	n.sh(`cp -al "$1"/os? .`, n.shared)
	n.Declare(manifests)
	n.declare("Overlay", "home", `{stateroot: edge, files: [{path: /var/home/app/.profile, content: profile, owner: "app:app"},
    {path: /var/home/app/.config/key, content: settings, owner: "app:app"}]}`)
	n.declare("Ownership", "home", `{stateroot: edge, entries: [{path: /var/home/app/state, owner: "app:app"}]}`)
	n.run(n.shared+"/bin/reconcile", "apply", "m", "--sysroot", "sr", "--label", "role=0")
	n.writeOwned(privateDir+"/key", "private", 0, 0o600)
	n.own(privateDir, 0, 0o700)
	n.Spoil(modeltest.Tidy)
	n.readStatus()
	n.Boot(0)
}

func (n *node) Declare(manifests modeltest.Manifests) {
	n.label = manifests.Label
	n.declare("Stateroot", "edge", fmt.Sprintf(`{keep: %d, report: ""}`, manifests.Keep))
	for label, role := range manifests.Roles {
		checks := ""
		if role.Checks {
			checks = `, healthChecks: [{command: [test, "!", -e, /run/work/sick]}]`
		}
		deployment := fmt.Sprintf("{stateroot: edge, source: {directory: ../os%d}, kernelArgs: [arg=%d]%s}", role.OS, role.Arg, checks)
		var files []string
		for _, file := range []struct {
			path    string
			version int
		}{{"/etc/app", role.App}, {"/etc/site", role.Site}, {"/usr/share/declared", role.Usr}, {"/var/lib/app/conf", role.Conf}} {
			isData := strings.HasPrefix(file.path, "/var")
			switch {
			case isData && file.version == modeltest.ConfAbsent:
				files = append(files, "{path: /var/lib/app/conf, absent: true}")
			case isData && file.version == modeltest.FolderAbsent:
				files = append(files, "{path: /var/lib/app, absent: true}")
			case file.version != 0:
				files = append(files, fmt.Sprintf("{path: %s, content: %s}", file.path, modeltest.DeclaredText(file.version)))
			}
		}
		overlay := "{stateroot: edge, files: [" + strings.Join(files, ", ") + "]}"
		selector := fmt.Sprintf(`, nodeLabels: {role: "%d"}`, label)
		n.write(fmt.Sprintf("m/role%d.yaml", label), manifest("Deployment", role.Deployment+selector, deployment)+"---\n"+manifest("Overlay", role.Overlay+selector, overlay))
	}
}

// Boot keeps booted.sh running, so that a command costs no more than entering its mounts. It gets no
// namespace for its processes, which would hide them from the tracer.
func (n *node) Boot(entry int) {
	n.powerOff()
	n.root = n.status.Deployments[entry].root(n.machine)
	n.check(os.RemoveAll(n.path("run-" + filepath.Base(n.root))))
	init := n.command("unshare", "--mount", "--propagation", "private", checkout+"/e2e/testdata/booted.sh", "sh", "-c", "echo up; exec cat")
	init.Env = append(init.Env, "INSIDE=1", "BOOTED="+n.root)
	init.Stderr = os.Stderr
	_, err := init.StdinPipe() // it ends with the test at the latest
	n.check(err)
	output, err := init.StdoutPipe()
	n.check(err)
	n.check(init.Start())
	n.init = init
	_, err = bufio.NewReader(output).ReadString('\n')
	n.check(err)
}

func (n *node) powerOff() {
	if n.init != nil {
		_ = n.init.Process.Kill() // it may have failed to start up
		_ = n.init.Wait()
		n.init = nil
	}
}

// inside returns a command that runs on the booted system.
func (n *node) inside(args ...string) *exec.Cmd {
	proc := fmt.Sprint("/proc/", n.init.Process.Pid)
	cmd := n.command(append([]string{"nsenter", "--mount=" + proc + "/ns/mnt", "--wd=" + proc + "/cwd"}, args...)...)
	cmd.Env = append(cmd.Env, "PATH=/run/bin:/usr/bin:/usr/sbin", "TMPDIR=/run", "HOME=/run")
	return cmd
}

// changesIn is about how many changes to the disk a command makes when it has work to do.
var changesIn = map[modeltest.Verb]int{modeltest.Apply: 400, modeltest.Rollback: 100, modeltest.CarryEdits: 30}

func (n *node) Run(c modeltest.Command) modeltest.Outcome {
	args := append([]string{"reconcile", string(c.Verb), "-o", "json"}, c.Flags()...)
	if c.Verb == modeltest.Apply {
		args = append(args, "m", "--node", "node1", "--label", fmt.Sprint("role=", n.label))
	}
	if c.Sick {
		n.write("sick", "")
		defer os.Remove(n.path("sick"))
	}
	n.write("systemctl.log", "")
	var r result
	if c.KillAt == 0 {
		r = n.runCommand(n.inside(args...))
	} else {
		// Squared, so that a pass with little to do is hit too.
		r = n.runKilled(n.inside(args...), changesIn[c.Verb]*c.KillAt*c.KillAt/10000)
	}
	if r.code > 1 {
		n.t.Fatalf("%q: %v", args, r)
	}
	var said struct {
		Changed             bool
		Held, RebootRefused string
	}
	if r.code == 0 || json.Valid([]byte(r.stdout)) {
		n.check(json.Unmarshal([]byte(r.stdout), &said))
	}
	n.readStatus()
	return modeltest.Outcome{
		Killed: r.code < 0, Failed: r.code == 1, Changed: said.Changed, Held: said.Held != "", RebootRefused: said.RebootRefused != "",
		Rebooted: strings.Contains(n.read("systemctl.log"), "reboot"), Output: strings.Join(strings.Fields(r.stdout+r.stderr), " "),
	}
}

// runKilled kills a command once it has made so many changes to the disk.
func (n *node) runKilled(cmd *exec.Cmd, changes int) result {
	stdout, err := os.Create(n.path("stdout"))
	n.check(err)
	defer stdout.Close()
	stderr, err := os.Create(n.path("stderr"))
	n.check(err)
	defer stderr.Close()
	cmd.Stdout, cmd.Stderr = stdout, stderr
	code, err := trace(cmd, func(string) verdict {
		changes--
		return verdict{kill: changes < 0}
	})
	n.check(err)
	return result{n.read("stdout"), n.read("stderr"), code}
}

func (n *node) Edit(file modeltest.File, text string) {
	path := filepath.Join(n.root, "etc", file.String())
	if text == "" {
		n.check(os.Remove(path))
		return
	}
	n.write(path, text)
}

func (n *node) AddUser(name string, number int) { n.addAccount(n.root+"/etc", name, number) }

func (n *node) WriteData(file modeltest.DataFile, text string) {
	n.writeOwned(serviceDir+"/"+file.String(), text, appAccount, 0o644)
	n.own(serviceDir, appAccount, 0o700)
}

// Spoil leaves what the account could have left. The links aim at files of this scratch machine.
func (n *node) Spoil(trick modeltest.Trick) {
	n.check(os.RemoveAll(n.path(homeDir)))
	n.writeOwned(homeDir+"/.profile", "profile", appAccount, 0o644)
	n.writeOwned(homeDir+"/.config/key", "settings", appAccount, 0o644)
	n.writeOwned(homeDir+"/state", "state", appAccount, 0o644)
	n.own(homeDir+"/.config", appAccount, 0o755)
	n.own(homeDir, appAccount, 0o755)
	vacate := func(name string) string {
		n.check(os.RemoveAll(n.path(homeDir + "/" + name)))
		return n.path(homeDir + "/" + name)
	}
	link := func(name, target string) {
		path := vacate(name)
		n.check(os.Symlink(target, path))
		n.check(os.Lchown(path, appAccount, appAccount))
	}
	switch trick {
	case modeltest.FolderForFile:
		n.writeOwned(vacate(".profile")+"/file", "in a folder", appAccount, 0o644)
		n.own(homeDir+"/.profile", appAccount, 0o755)
	case modeltest.LinkForFile:
		link(".profile", "../../private/key")
	case modeltest.LinkForFolder:
		link(".config", "../../private")
	case modeltest.LinkForOwned:
		link("state", "/etc/shadow")
	case modeltest.HardLink:
		n.check(os.Link(n.path(privateDir+"/key"), vacate("state")))
	}
}

func (n *node) Deploy(retain bool) {
	n.run("ostree", "commit", "--repo=sr/ostree/repo", "--branch=foreign", "--fsync=false", fmt.Sprint("os", modeltest.ForeignOS))
	// ostree looks at process 1, so it gets one of its own from booted.sh, in the same boot.
	args := []string{"env", "BOOTED=" + n.root, checkout + "/e2e/testdata/booted.sh", "ostree", "admin", "deploy", "foreign"}
	if retain {
		args = append(args, "--retain")
	}
	n.run(args...)
	n.readStatus()
}

func (n *node) stat(name string) (st syscall.Stat_t) {
	_ = syscall.Lstat(n.path(name), &st) // what is missing has no mode
	return st
}
