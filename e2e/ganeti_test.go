package e2e

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"testing"
)

const rootOffset = "69206016" // of the root partition

var imageTools = []string{"sfdisk", "mkfs.ext4", "mcopy", "grub-mkimage"}

func newGanetiNode(t *testing.T) *machine {
	m := newMachine(t, append(imageTools, "package:ganeti-3.0", "/usr/bin/python3")...)
	m.env = append(m.env, "PYTHONPATH="+filepath.Join(unpacked("ganeti-3.0"), "usr/share/ganeti/3.0"), "PYTHONDONTWRITEBYTECODE=1")
	return m
}

// ganeti returns the command by which Ganeti's own code does something to an instance of the OS edge+web.
func ganeti(action, disk, name, address string, parameters ...string) []string {
	return append([]string{"/usr/bin/python3", filepath.Join(checkout, "e2e/testdata/ganeti.py"), action, "edge+web", disk, name, address}, parameters...)
}

// inDisk mounts a disk's root as the machine's sysroot for a while.
func (m *machine) inDisk(disk string, look func()) {
	m.sh(`mkdir -p sr; mount -o loop,offset=$2 "$1" sr`, disk, rootOffset)
	defer m.run("umount", "sr")
	look()
}

func (m *machine) noLoopDeviceIsLeft() {
	m.eventually("no loop device is left", func() bool { return m.sh(`losetup -l | grep -F "$PWD/" || true`) == "" })
}

func TestGanetiLifeOfAnInstance(t *testing.T) {
	t.Parallel()
	m := newGanetiNode(t)
	m.tree("trees/os", "1")
	m.write("trees/os/usr/lib/systemd/systemd-networkd", "")
	m.check(os.Symlink("../trees/os", m.path("m/os")))
	m.declare("Deployment", "os", "{stateroot: edge, source: {directory: os}}")
	m.declare("Variables", "defaults", "{values: {OSP_ROLE: none}}")
	m.declare("Overlay", "config", `{stateroot: edge, files: [{path: /etc/facts, content: "<[NODE_NAME]> <[NIC_0_IP]> <[OSP_ROLE]>"}]}`)
	m.run("reconcile", "ganeti", "install", "built/edge", "--variant", "web=m", "--variant", "db=m")
	// The definition needs nothing outside itself.
	m.sh(`mv built os.d; rm -r trees m; truncate -s 200M a.raw; truncate -s 210M b.raw`)

	m.matches(m.run(ganeti("validate", "a.raw", "a", "192.0.2.5", "dns=192.0.2.53")...), `^edge \['web', 'db'\] \['dns', 'role', 'wipe'\] \[20, 15, 10\]$`)
	m.matches(m.try(ganeti("validate", "a.raw", "a", "192.0.2.5", "wipe=perhaps")...).stderr, `wipe is "perhaps"`)

	m.run(ganeti("create", "a.raw", "a.example.org", "192.0.2.5", "role=web", "dns=192.0.2.53")...)
	m.matches(m.sh("cat cluster/node/var/log/ganeti/os/add-*"), `deploy kind=Deployment`)
	m.inDisk("a.raw", func() {
		m.judge()
		etc := m.generation(0) + "/etc/"
		m.holds(etc+"facts", "a.example.org 192.0.2.5 web")
		m.holds(etc+"hostname", "a.example.org\n")
		m.matches(m.read(etc+"systemd/network/80-reconcile-nic0.network"), `(?s)MACAddress=aa:00:00:12:34:56.*DNS=192.0.2.53\nAddress=192.0.2.5/24.*Gateway=192.0.2.1\n`)
		m.matches(m.sh(`stat -c %a "$1" "$1"/hostname sr/ostree`, etc), `\A755\n644\n755\z`)
		m.write(varDir+"/lib/data", "precious")
		m.write(etc+"local", "edit")
	})

	m.sh(`"$@" >dump`, ganeti("export", "a.raw", "a.example.org", "192.0.2.5")...)
	m.holds("size", m.sh("stat -c %s dump")+"\n")
	m.sh(`"$@" <dump`, ganeti("import", "b.raw", "b.example.org", "192.0.2.6")...)
	m.run(ganeti("rename-from=a.example.org", "b.raw", "b.example.org", "192.0.2.6")...)
	m.inDisk("b.raw", func() {
		etc := m.generation(0) + "/etc/"
		m.holds(etc+"hostname", "b.example.org\n")
		m.holds(etc+"hosts", "127.0.0.1\tlocalhost\n::1\tlocalhost\n192.0.2.6\tb.example.org b\n")
		m.matches(m.read(etc+"systemd/network/80-reconcile-nic0.network"), `Address=192.0.2.6/24`)
	})

	m.run(ganeti("reinstall", "b.raw", "b.example.org", "192.0.2.6")...)
	m.inDisk("b.raw", func() {
		m.judge()
		m.holds(varDir+"/lib/data", "precious")
		m.holds(m.generation(0)+"/etc/facts", "b.example.org 192.0.2.6 none")
		if m.exists(m.generation(0) + "/etc/local") {
			t.Error("a reinstall kept /etc")
		}
	})
	m.run(ganeti("reinstall", "b.raw", "b.example.org", "192.0.2.6")...)
	m.run(ganeti("reinstall", "b.raw", "b.example.org", "192.0.2.6", "wipe=yes")...)
	m.inDisk("b.raw", func() {
		if m.exists(varDir + "/lib/data") {
			t.Error("wipe=yes kept /var")
		}
	})
	m.noLoopDeviceIsLeft()
}

func TestGanetiScripts(t *testing.T) {
	t.Parallel()
	m := newMachine(t, imageTools...)
	m.tree("m/os", "1")
	m.matches(m.try("reconcile", "ganeti", "install", "edge", "--variant", "web=m").stderr, "lies outside")
	m.declare("Deployment", "os", "{stateroot: edge, source: {directory: os}}")
	m.run("reconcile", "ganeti", "install", "edge", "--variant", "web=m")
	m.run("reconcile", "ganeti", "install", "edge", "--variant", "web=m")
	fails := func(pattern, script string) {
		t.Helper()
		if r := m.try("bash", "-c", script); r.code == 0 {
			t.Errorf("%s succeeded", script)
		} else {
			m.matches(r.stderr, pattern)
		}
	}
	m.matches(m.run("edge/create", "--help"), "^Usage: create")
	fails("^Usage: create", "edge/create extra")
	fails("^Usage: verify parameters", "edge/verify")
	fails("no parameter colour", "OSP_COLOUR=red edge/verify parameters")

	// Somebody else's disk: data between holes and written zeros, and a size that is no multiple of anything.
	data, random := make([]byte, 9<<20+123), rand.NewChaCha8([32]byte{})
	for _, part := range [][]byte{data[:10], data[1<<20-5 : 3<<20+5000], data[len(data)-50:]} {
		_, _ = random.Read(part) // it never fails
	}
	m.check(os.WriteFile(m.path("second"), data, 0o600))
	m.sh(`truncate -s +300M second; echo end >>second; yes | head -c 20M >copy; truncate -r second copy`)
	m.run("bash", "-ec", `EXPORT_DEVICE=second EXP_SIZE_FD=11 edge/export 11>size >dump
		EXPORT_INDEX=1 DISK_1_PATH=second edge/export 2>stderr | cmp - dump; test ! -s stderr
		IMPORT_DISK_PATH=copy edge/import <dump; cmp second copy`)
	m.holds("size", m.sh("stat -c %s dump")+"\n")
	if size, _ := strconv.Atoi(m.sh("stat -c %s dump")); size > 2<<20+64<<10 {
		t.Errorf("the dump of 2 MiB of data has %d bytes", size)
	}
	fails("cut short", "head -c -1 dump | IMPORT_DEVICE=copy edge/import")
	fails("cut short", "head -c 5000 dump | IMPORT_DEVICE=copy edge/import")
	fails("checksum does not match", "{ head -c 100 dump; printf x; tail -c +102 dump; } | IMPORT_DEVICE=copy edge/import")

	m.sh("yes | head -c 5M >small")
	before := m.snapshot("small")
	fails("too small", "IMPORT_DEVICE=small edge/import <dump")
	fails("too small", "INSTANCE_NAME=a DISK_0_PATH=small edge/create")
	fails("not made by this OS definition", "INSTANCE_NAME=a OLD_INSTANCE_NAME=b DISK_0_PATH=small edge/rename")
	m.unchanged("small", before, "a refused script")
	fails("absent: no such file", "INSTANCE_NAME=a DISK_0_PATH=absent edge/create")
	fails("DISK_0_PATH is not set", "INSTANCE_NAME=a edge/create")

	// Version 10 has no variants, and a disk may be a block device.
	device := m.loopDevice(t, "200M")
	m.sh(`env -i OS_API_VERSION=10 OS_VARIANT= INSTANCE_NAME=a DISK_0_PATH=$1 DEBUG_LEVEL=0 PATH=/sbin:/bin:/usr/sbin:/usr/bin edge/create >log 2>&1; test ! -s log
		truncate -s 200M from-device; EXPORT_DEVICE=$1 edge/export | IMPORT_DEVICE=from-device edge/import; cmp $1 from-device`, device)
	m.inDisk(device, m.judge)
}

func (m *machine) loopDevice(t *testing.T, size string) string {
	device := m.sh(`file=$(mktemp -p .); truncate -s $1 $file; losetup --find --show $file`, size)
	t.Cleanup(func() { m.try("losetup", "--detach", device) })
	return device
}
