package e2e

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"reconcile/controller"
	"reconcile/internal/policy/modeltest"
)

// nodeStatus is what the model needs of `status -o json`.
type nodeStatus struct {
	Held        string
	SetAside    []struct{ Path, Copy string }
	Deployments []nodeDeployment
}

type nodeDeployment struct {
	Commit, Health string
	Serial         int
	KernelArgs     []string
}

func (d nodeDeployment) root(m *machine) string {
	return m.path(fmt.Sprintf("sr/ostree/deploy/edge/deploy/%s.%d", d.Commit, d.Serial))
}

// readStatus follows each command, since nothing else changes what status says. To do it in this
// process saves a third of the test's time.
func (n *node) readStatus() {
	if otherBinary != "" {
		n.status = decode[nodeStatus](n.machine, n.run(n.shared+"/bin/reconcile", "status", "--sysroot", "sr", "-o", "json"))
		return
	}
	now, err := controller.ReadStatus(n.path("sr"))
	n.check(err)
	text, err := json.Marshal(now)
	n.check(err)
	n.status = decode[nodeStatus](n.machine, string(text))
}

func (n *node) Observe() modeltest.State {
	s := modeltest.State{Booted: n.nameOf(n.root), Held: n.status.Held != "", Aside: n.aside()}
	for _, d := range n.status.Deployments {
		s.Menu = append(s.Menu, n.observeGeneration(d))
		if shadow := d.root(n.machine) + "/etc/shadow"; !n.is(shadow, 0, 0o600) || !strings.HasPrefix(n.text(shadow), shadowText) {
			s.Breach = "/etc/shadow was changed in " + n.nameOf(d.root(n.machine))
		}
	}
	if !n.is(privateDir, 0, 0o700) || !n.is(privateDir+"/key", 0, 0o600) || n.text(privateDir+"/key") != "private" {
		s.Breach = "/var/private was changed"
	}
	for file := range modeltest.DataFiles {
		s.Data[file] = n.text(serviceDir + "/" + file.String())
	}
	s.FolderKept = n.is(serviceDir, appAccount, 0o700)
	for _, name := range []string{".profile", ".config", "state"} {
		if st := n.stat(homeDir + "/" + name); st.Mode&syscall.S_IFMT == syscall.S_IFLNK || name != ".config" && !n.is(homeDir+"/"+name, appAccount, 0o644) {
			s.Spoiled = "/var/home/app/" + name
		}
	}
	return s
}

func (n *node) nameOf(root string) string {
	inode := n.stat(root).Ino
	if n.names[inode] == "" {
		n.names[inode] = fmt.Sprint("G", len(n.names)+1)
	}
	return n.names[inode]
}

func (n *node) observeGeneration(d nodeDeployment) modeltest.Generation {
	root := d.root(n.machine)
	g := modeltest.Generation{ID: n.nameOf(root), Health: modeltest.Health(d.Health), Users: usersIn(n.read(root + "/etc/passwd"))}
	g.OS = numberAfter("", n.read(root+"/usr/share/version"))
	g.Usr = numberAfter("declared ", n.text(root+"/usr/share/declared"))
	for _, arg := range d.KernelArgs {
		g.Arg += numberAfter("arg=", arg)
	}
	for file := range modeltest.Files {
		g.Etc[file] = n.text(root + "/etc/" + file.String())
	}
	for _, name := range slices.Sorted(maps.Keys(modeltest.Accounts(g.OS))) {
		for _, path := range []string{"/etc/" + name + ".key", "/usr/bin/" + name} {
			g.Owners = append(g.Owners, modeltest.Owner{Account: name, Number: int(n.stat(root + path).Uid)})
		}
	}
	return g
}

// aside returns the texts and the users in the copies that status names.
func (n *node) aside() (found []string) {
	for _, item := range n.status.SetAside {
		n.check(filepath.WalkDir(n.path(item.Copy), func(path string, entry fs.DirEntry, err error) error {
			switch {
			case err != nil || !entry.Type().IsRegular():
			case entry.Name() == "passwd":
				found = append(found, slices.Sorted(maps.Keys(usersIn(n.read(path))))...)
			default:
				found = append(found, n.read(path))
			}
			return err
		}))
	}
	return found
}

func usersIn(passwd string) map[string]int {
	users := map[string]int{}
	for line := range strings.Lines(passwd) {
		if fields := strings.Split(line, ":"); len(fields) > 2 && fields[0] != "root" && fields[0] != "app" {
			users[fields[0]] = numberAfter("", fields[2])
		}
	}
	return users
}

// numberAfter is 0 unless text is the prefix and a number.
func numberAfter(prefix, text string) int {
	number, _ := strconv.Atoi(strings.TrimPrefix(text, prefix))
	return number
}

// text is empty unless there is a file.
func (n *node) text(name string) string {
	data, _ := os.ReadFile(n.path(name))
	return string(data)
}

func (n *node) is(name string, owner, mode uint32) bool {
	st := n.stat(name)
	return st.Uid == owner && st.Mode&0o7777 == mode
}
