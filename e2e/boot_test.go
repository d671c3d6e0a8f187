//go:build boot

package e2e

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

// newDebian returns a machine whose manifests are manifests/debian, with a script that runs at every boot.
func newDebian(t *testing.T, m *machine, script string) *machine {
	need(t, append(imageTools, "qemu-system-x86_64")...)
	m.sh(`rm -r m; mkdir m; cp "$1"/manifests/debian/*.yaml m; ln -s "$2" m/rootfs`, checkout, debianTree(t))
	m.write("m/guest/usr/lib/guest.sh", script)
	// It stops after the watcher has, so that its last edit can be carried only at shutdown.
	m.write("m/guest/usr/lib/systemd/system/guest.service", `[Unit]
Before=reconcile.service
[Service]
Environment=HOME=/root NO_COLOR=1
ExecStart=/bin/sh -e /usr/lib/guest.sh
ExecStopPost=/bin/sh -c 'test ! -e /run/edit-at-shutdown || echo shutdown >/etc/edited-at-shutdown'
RemainAfterExit=yes
StandardOutput=file:/dev/ttyS1
`)
	m.sh(`cd m/guest/usr; mkdir -p bin lib/systemd/system/multi-user.target.wants; cp "$2" bin; cp "$1"/cmd/reconcile/dist/systemd/* lib/systemd/system
		ln -s ../guest.service lib/systemd/system/multi-user.target.wants`, checkout, program)
	m.declare("Overlay", "guest", "{stateroot: debian, directory: guest, template: false}")
	return m
}

// boot runs a disk until the guest powers off, and returns what its script has printed.
func (m *machine) boot(t *testing.T, disk string, uefi bool, limit time.Duration) string {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	defer cancel()
	cmd := exec.CommandContext(ctx, "qemu-system-x86_64", "-m", "1024", "-display", "none", "-monitor", "none",
		"-netdev", "hubport,id=nowhere,hubid=0", "-device", "virtio-net-pci,netdev=nowhere,mac=aa:00:00:12:34:56,romfile=",
		"-serial", "file:console.log", "-serial", "file:guest.log", "-drive", "format=raw,if=virtio,file="+disk)
	if cmd.Dir = m.dir; uefi {
		cmd.Args = append(cmd.Args, "-bios", "/usr/share/ovmf/OVMF.fd")
	}
	started := time.Now()
	output, err := cmd.CombinedOutput()
	guest := strings.ReplaceAll(m.read("guest.log"), "\r", "")
	if err != nil || strings.Contains(guest, "FAILED") {
		console := regexp.MustCompile(`\x1b\[[0-9;=?]*[a-zA-Z]|\x1bc`).ReplaceAllString(m.read("console.log"), "")
		t.Fatalf("QEMU: %v\n%s\nconsole:\n%s\nguest:\n%s", err, output, console[max(len(console)-4000, 0):], guest)
	}
	t.Logf("the guest ran for %s", time.Since(started).Round(time.Second))
	return guest
}

const reportAndStop = `trap 'systemctl poweroff' EXIT
echo "state $(systemctl is-system-running --wait)"; systemctl --failed --no-legend
echo "cmdline $(cat /proc/cmdline)"
echo "firmware $(test -d /sys/firmware/efi && echo UEFI || echo BIOS)"
echo "name $(cat /proc/sys/kernel/hostname)"
echo "identity $(cat /etc/machine-id) $(cut -d' ' -f2 /etc/ssh/ssh_host_ed25519_key.pub)"
ostree admin status
reconcile status
`

func TestBootImage(t *testing.T) {
	m := newDebian(t, newMachine(t), reportAndStop)
	m.sh(`sed -i 's/quiet]/quiet, '"'"'dyndbg="file a.c +p"'"'"', "odd=$a;b"]/' m/debian.yaml`)
	m.run("reconcile", "image", "m", "--output", "disk.raw")
	var commit string
	m.inDisk("disk.raw", func() { commit = m.status().Deployments[0].Commit })
	m.run("cp", "--sparse=always", "disk.raw", "twin.raw")
	identities := map[string]bool{}
	for disk, firmware := range map[string]string{"disk.raw": "BIOS", "twin.raw": "UEFI"} {
		guest := m.boot(t, disk, firmware == "UEFI", 5*time.Minute)
		m.matches(guest, `state running$`)
		m.matches(guest, `^firmware `+firmware)
		m.matches(guest, `^cmdline .* root=LABEL=root rw console=ttyS0 quiet "dyndbg=file a.c \+p" odd=\$a;b ostree=/ostree/boot`)
		m.matches(guest, `^\* debian `+commit+`\.0$`)
		m.matches(guest, `^debian `+commit[:12]+`\.0 \(default, booted\)`)
		m.matches(guest, `^identity [0-9a-f]{32} AAAA`)
		for _, part := range strings.Fields(regexp.MustCompile(`identity (.*)`).FindStringSubmatch(guest)[1]) {
			identities[part] = true
		}
	}
	if len(identities) != 4 {
		t.Errorf("two machines share a machine-id or a host key: %v", identities)
	}
}

// GRUB follows a switch that ostree makes inside the guest, and then one of ours, by both firmwares.
func TestBootAfterEitherToolUpgrades(t *testing.T) {
	m := newDebian(t, newMachine(t), `trap 'echo FAILED; systemctl poweroff' EXIT
case $(cat /proc/cmdline) in
*turn=reconcile*) echo "booted reconcile's"; next=poweroff ;;
*turn=ostree*)
	echo "booted ostree's"; next=reboot
	reconcile export | sed s/turn=ostree/turn=reconcile/ >/run/machine.yaml; reconcile apply /run/machine.yaml ;;
*) ostree admin deploy --karg=turn=ostree "$(basename "$(ls -d /ostree/deploy/debian/deploy/*.0)" .0)"; next=reboot ;;
esac
trap - EXIT; systemctl $next
`)
	m.run("reconcile", "image", "m", "--output", "disk.raw")
	m.run("cp", "--sparse=always", "disk.raw", "twin.raw")
	for disk, uefi := range map[string]bool{"disk.raw": false, "twin.raw": true} {
		m.matches(m.boot(t, disk, uefi, 10*time.Minute), `(?s)booted ostree's.*booted reconcile's`)
	}
}

func TestBootGanetiInstance(t *testing.T) {
	m := newDebian(t, newGanetiNode(t), reportAndStop+`networkctl status --no-pager | grep -E 'Address|Gateway'`)
	m.run("reconcile", "ganeti", "install", "os.d/edge", "--variant", "web=m")
	m.sh(`truncate -s 2G a.raw b.raw`)
	m.run(ganeti("validate", "a.raw", "a.example.org", "192.0.2.5")...)
	m.run(ganeti("create", "a.raw", "a.example.org", "192.0.2.5")...)
	m.sh(`"$@" >dump`, ganeti("export", "a.raw", "a.example.org", "192.0.2.5")...)
	m.sh(`"$@" <dump; rm a.raw dump`, ganeti("import", "b.raw", "b.example.org", "192.0.2.6")...)
	m.run(ganeti("rename-from=a.example.org", "b.raw", "b.example.org", "192.0.2.6")...)
	guest := m.boot(t, "b.raw", false, 5*time.Minute)
	m.matches(guest, `^name b.example.org$`)
	m.matches(guest, `(?s)Address: 192.0.2.6 .*Gateway: 192.0.2.1`)
}

func TestBootLifeOfANode(t *testing.T) {
	script, err := os.ReadFile("testdata/life.sh")
	if err != nil {
		t.Fatal(err)
	}
	m := newDebian(t, newMachine(t), string(script))
	m.write("m/guest/usr/etc/reconcile/watch.env", "RECONCILE_ARGS=--git /var/life/repo --interval 5s\n")
	m.check(os.Symlink("../reconcile.service", m.path("m/guest/usr/lib/systemd/system/multi-user.target.wants/reconcile.service")))
	m.run("reconcile", "image", "m", "--output", "disk.raw")
	m.inDisk("disk.raw", func() {
		modules, _ := filepath.Glob(m.generation(0) + "/usr/lib/modules/*")
		m.sh(`repo=--repo=sr/ostree/repo; ostree config $repo set sysroot.readonly true; ostree refs $repo --create=os/1 $1
			for version in 2 unhealthy panicking fixed; do
				mkdir -p $version/usr/share; echo $version >$version/usr/share/version
				if [ $version = panicking ]; then mkdir -p $version/usr/lib/modules/$2; echo rubbish >$version/usr/lib/modules/$2/initramfs.img; fi
				ostree commit $repo -b os/$version --tree=ref=os/1 --tree=dir=$version
			done`, m.status().Deployments[0].Commit, filepath.Base(modules[0]))
	})
	guest := m.boot(t, "disk.raw", false, 25*time.Minute)
	t.Log(guest)
	m.matches(guest, "the whole life has passed")
	if panics := strings.Count(m.read("console.log"), "Kernel panic - not syncing"); panics != 2 {
		t.Errorf("the kernel panicked %d times; it gets two tries", panics)
	}
}

func TestBootUnitsThatFail(t *testing.T) {
	script, err := os.ReadFile("testdata/units.sh")
	if err != nil {
		t.Fatal(err)
	}
	m := newDebian(t, newMachine(t), string(script))
	m.run("reconcile", "image", "m", "--output", "disk.raw")
	m.matches(m.boot(t, "disk.raw", false, 15*time.Minute), "every unit has been seen to")
}
