package e2e

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// shared returns a folder that build has filled, once for all tests.
func shared(name string, build func(*machine)) func(testing.TB) string {
	var mutex sync.Mutex
	built := false
	return func(t testing.TB) string {
		mutex.Lock()
		defer mutex.Unlock()
		dir := filepath.Join(scratch, name)
		if !built {
			m := &machine{t: t, dir: dir, env: []string{"HOME=" + dir}}
			m.write(".keep", "")
			build(m)
			built = true
		}
		return dir
	}
}

// gpgHome is a GnuPG home with the keys "good" and "other", exported beside it as good.asc and other.asc.
var gpgHome = shared("gnupg", func(m *machine) {
	need(m.t.(testing.TB), "gpg")
	cleanUps = append([]func(){func() { _ = exec.Command("gpgconf", "--homedir", m.dir, "--kill", "all").Run() }}, cleanUps...)
	m.sh(`chmod 700 .; export GNUPGHOME=$PWD
		for name in good other; do
			gpg --batch --passphrase '' --quick-generate-key "$name <$name@example.org>" rsa2048 sign never
			gpg --export --armor $name@example.org >$name.asc
		done`)
})

// testPackage describes an RPM. Its files are what its install script leaves in the current folder.
type testPackage struct {
	name, version, tags, install, sections string
}

var testPackages = []testPackage{
	{"base", "1", "Provides: /bin/sh", baseInstall(1), ""},
	{"base", "2", "Provides: /bin/sh", baseInstall(2), ""},
	{"extra", "1", "Provides: capability(extra)", `mkdir -p usr/share; echo extra >usr/share/extra`, ""},
	{"grouped", "1", "", `mkdir -p usr/share; echo grouped >usr/share/grouped`, ""},
	{"unwanted", "1", "", `mkdir -p usr/share; echo unwanted >usr/share/unwanted`, ""},
	{"bypath", "1", "", `mkdir -p usr/bin; echo bypath >usr/bin/bypath`, ""},
	{"library", "1", "", `mkdir -p usr/lib; echo library >usr/lib/library.so`, ""},
	{"agent", "1", "Requires: library", agentInstall(1) + "; echo old >usr/share/agent-1-only", agentScripts},
	{"agent", "2", "Requires: library", agentInstall(2), agentScripts},
	{"needy", "1", "Requires: nothing-has-this", `mkdir -p usr/share; echo needy >usr/share/needy`, ""},
	{"failing", "1", "", `mkdir -p usr/share; echo failing >usr/share/failing`, "%post\nexit 1"},
	// It reports what it could reach, and writes through a file that is a hard link into the repository.
	{"nosy", "1", "", `mkdir -p usr/share; echo nosy >usr/share/nosy`, `%post
echo appended >>/usr/share/common
busybox cut -d: -f1 -s /proc/net/dev | busybox tr -d ' ' >/usr/share/nosy-network
busybox ls /proc | busybox grep -c '^[0-9]' >/usr/share/nosy-processes
busybox mount -t tmpfs none /usr/lib || echo refused >/usr/share/nosy-mount
busybox rm /usr/share/doomed
busybox sleep 1000 &`},
}

func baseInstall(version int) string {
	return fmt.Sprintf(`mkdir -p usr/bin usr/lib usr/share boot etc; ln -s usr/bin bin; cp /bin/busybox usr/bin; ln -s busybox usr/bin/sh
		printf 'ID=test\nPRETTY_NAME="RPM OS %d"\n' >usr/lib/os-release; echo kernel %[1]d >boot/vmlinuz-6.1; echo initramfs >boot/initramfs-6.1.img
		echo common >usr/share/common; echo doomed >usr/share/doomed; echo root:x:0:0::/root:/bin/sh >etc/passwd; echo root:x:0: >etc/group`, version)
}

func agentInstall(version int) string {
	return fmt.Sprintf(`mkdir -p usr/bin usr/share etc var/lib/agent; echo agent %d >usr/bin/agent; echo setting %[1]d >etc/agent.conf; echo seed >var/lib/agent/state`, version)
}

const agentScripts = `%pre
busybox grep -q ^agent: /etc/passwd || { echo agent:x:600:600::/var/lib/agent:/bin/false >>/etc/passwd; echo agent:x:600: >>/etc/group; }
%post
echo ran >/usr/share/agent-scriptlet
busybox chown 600:600 /var/lib/agent/state`

const comps = `<comps><group><id>core</id><name>Core Set</name><packagelist>
<packagereq type="mandatory">grouped</packagereq><packagereq type="mandatory">unwanted</packagereq>
</packagelist></group></comps>`

// rpmFixtures is a folder with each of testPackages as NAME-VERSION.rpm, signed by the key in key.asc;
// unsigned.rpm, stranger.rpm (signed by another key) and foreign.rpm (of another architecture); and the
// repositories repo1 and repo2, with version 1 and 2 of base. Only repo2 has agent 2.
var rpmFixtures = shared("rpms", func(m *machine) {
	t := m.t.(testing.TB)
	need(t, "rpmbuild", "rpmsign", "createrepo_c", "busybox")
	m.env = append(m.env, "GNUPGHOME="+gpgHome(t))
	m.write(".rpmmacros", "%__gpg /usr/bin/gpg\n%_gpg_name good@example.org\n%__os_install_post %{nil}\n%_build_id_links none\n%_binaries_in_noarch_packages_terminate_build 0\n")
	build := func(p testPackage, as, arch string) {
		m.write("p.spec", strings.Join([]string{
			"Name: " + p.name, "Version: " + p.version, "Release: 1", "Summary: A test package", "License: Apache-2.0", "AutoReqProv: no", p.tags,
			"%description", "A test package.", "%install", "cd %{buildroot}", p.install,
			`find . ! -type d | sed 's|^\.||; s|^/etc/|%%config(noreplace) &|' >%{_builddir}/files`, p.sections, "%files -f %{_builddir}/files", "",
		}, "\n"))
		m.sh(`rpmbuild --quiet -bb --target "$2" p.spec; mv rpmbuild/RPMS/*/*.rpm "$1"`, as, arch)
	}
	for _, p := range testPackages {
		build(p, p.name+"-"+p.version+".rpm", "noarch")
	}
	build(testPackages[2], "foreign.rpm", "s390x")
	m.write("comps.xml", comps)
	m.sh(`cp extra-1.rpm unsigned.rpm; cp extra-1.rpm stranger.rpm; cp "$GNUPGHOME/good.asc" key.asc
		rpmsign --addsign ./*-[0-9].rpm foreign.rpm; rpmsign --define '_gpg_name other@example.org' --addsign stranger.rpm
		mkdir repo1 repo2; cp ./*-1.rpm repo1; cp ./*-[12].rpm repo2
		for repo in repo1 repo2; do createrepo_c --quiet -g "$PWD/comps.xml" $repo; done`)
})
