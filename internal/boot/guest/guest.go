// Package guest gives a deployment on a new disk what makes it one machine: its root filesystem,
// its name and its addresses, and none of another machine's identity.
package guest

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"reconcile/internal/config/files"
	"reconcile/internal/config/selinux"
	"reconcile/internal/sys/rootpath"
)

// System is a deployment on disk. What is written into its /etc is a local change like any other,
// which later generations inherit.
type System struct {
	Root string
	// Declared picks the paths that the manifests declare, which are left to them.
	Declared func(path string) bool

	entries []files.Entry
	err     error
}

func (s *System) add(name string, e files.Entry) {
	if !s.Declared(name) {
		e.Path, e.Claims = name, []files.Claim{{Position: s.Root}}
		s.entries = append(s.entries, e)
	}
}

func (s *System) write(name string, perm uint32, text string) {
	s.add(name, files.Entry{Kind: files.File, Perm: perm, Content: files.Text([]byte(text))})
}

// scope follows the tree's symlinks, and those that no account could have made.
func (s *System) scope() *files.Scope {
	scope := files.PlainScope(files.NewDisk(s.Root, "/"))
	scope.Shipped = files.Checkout{Disk: files.NewDisk(s.Root, "/")}
	return scope
}

func (s *System) read(name string) string {
	scope := s.scope()
	data, err := files.Reader(nil, scope.Readlink, scope.Current.Stat)(name)
	s.err = errors.Join(s.err, err)
	return string(data)
}

func (s *System) has(name string) bool {
	scope := s.scope()
	resolved, err := rootpath.Resolve(name, scope.Readlink)
	if err != nil {
		return false
	}
	state, _ := scope.Current.Stat(resolved)
	return state.Exists()
}

// removeMatching removes the entries of a folder that match a glob, unless they are being written.
func (s *System) removeMatching(glob string) {
	scope := s.scope()
	dir, err1 := rootpath.Resolve(path.Dir(glob), scope.Readlink)
	names, err2 := scope.Current.Names(cmp.Or(dir, "/"))
	s.err = errors.Join(s.err, err1, err2)
	for _, name := range names {
		name = path.Join(path.Dir(glob), name)
		isWritten := slices.ContainsFunc(s.entries, func(e files.Entry) bool { return e.Path == name })
		if matches, _ := path.Match(glob, name); matches && !isWritten {
			s.add(name, files.Entry{Kind: files.Absent})
		}
	}
}

func (s *System) enable(unit, file, target string) {
	s.add("/etc/systemd/system/"+target+".wants/"+unit, files.Entry{Kind: files.Symlink, Target: file})
}

// Save writes all that the other methods have prepared.
func (s *System) Save() error {
	scope := s.scope()
	entries, faults := files.Compose(s.entries, scope.Readlink)
	for _, e := range entries {
		if !rootpath.Under(e.Path, "/etc") {
			return fmt.Errorf("a file of /etc leads to %s, which belongs to the commit", e.Path)
		}
	}
	var err error
	scope.Policy, err = selinux.OfDir(s.Root)
	plan := scope.Plan(entries)
	for _, fault := range slices.Concat(faults, plan.Faults, plan.Spoiled) {
		err = errors.Join(err, fault)
	}
	if err := errors.Join(s.err, err); err != nil {
		return err
	}
	outcome, err := plan.Apply(false)
	return errors.Join(err, outcome.Err())
}

// replaceLine returns text with the lines that picks accepts replaced by one new line.
func replaceLine(text, line string, picks func(fields []string) bool) string {
	var out strings.Builder
	for old := range strings.Lines(text) {
		if fields := strings.Fields(old); len(fields) < 2 || fields[0][0] == '#' || !picks(fields) {
			out.WriteString(strings.TrimSuffix(old, "\n") + "\n")
		}
	}
	return out.String() + line + "\n"
}

// SetRootFilesystem fills in fstab.
func (s *System) SetRootFilesystem(uuid string) {
	// systemd would try to mount the EFI partition on /efi, which a deployment does not have.
	if s.has("/lib/systemd/systemd") && !s.has("/efi") {
		s.add("/etc/systemd/system/efi.automount", files.Entry{Kind: files.Symlink, Target: "/dev/null"})
	}
	s.write("/etc/fstab", 0o644, replaceLine(s.read("/etc/fstab"), "UUID="+uuid+" / ext4 defaults 0 1", func(fields []string) bool { return fields[1] == "/" }))
}

const hostKeysUnit = `[Unit]
Description=Make this machine's SSH host keys
Before=ssh.service sshd.service ssh.socket sshd.socket
DefaultDependencies=no
After=local-fs.target systemd-random-seed.service
ConditionPathExistsGlob=!/etc/ssh/ssh_host_*_key

[Service]
Type=oneshot
ExecStart=/usr/bin/ssh-keygen -A

[Install]
WantedBy=multi-user.target
`

// VarIdentity lists the files in /var that no two machines may share.
var VarIdentity = []string{"/lib/dbus/machine-id", "/lib/systemd/random-seed", "/lib/systemd/credential.secret", "/lib/random-seed"}

// ForgetIdentity has the machine make its own machine-id and SSH host keys at its first boot.
func (s *System) ForgetIdentity() {
	s.write("/etc/machine-id", 0o444, "")
	s.removeMatching("/etc/ssh/ssh_host_*")
	s.removeMatching("/etc/dropbear/dropbear_*_host_key")
	// Debian's sshd does not make missing keys by itself.
	if unit := "reconcile-host-keys.service"; s.has("/usr/sbin/sshd") && !s.has("/usr/lib/systemd/system/sshd-keygen@.service") {
		s.write("/etc/systemd/system/"+unit, 0o644, hostKeysUnit)
		s.enable(unit, "../"+unit, "multi-user.target")
	}
}

// SetName sets the host name, and has it resolve. The manifests do not get the last word here: they
// may well have rendered the old name.
func (s *System) SetName(name, oldName, address string) {
	declared := s.Declared
	defer func() { s.Declared = declared }()
	if oldName != "" {
		s.Declared = func(string) bool { return false }
	}
	s.write("/etc/hostname", 0o644, name+"\n")
	line := cmp.Or(address, "127.0.1.1") + "\t" + name
	if short, _, isLong := strings.Cut(name, "."); isLong {
		line += " " + short
	}
	hosts := cmp.Or(s.read("/etc/hosts"), "127.0.0.1\tlocalhost\n::1\tlocalhost\n")
	s.write("/etc/hosts", 0o644, replaceLine(hosts, line, func(fields []string) bool {
		return fields[0] == "127.0.1.1" || fields[1] == name || fields[1] == oldName
	}))
}
