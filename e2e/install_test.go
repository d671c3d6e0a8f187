package e2e

import (
	"os"
	"runtime"
	"testing"
)

// Installed from a clone, and from the .deb that the clone builds, it does its job with the clone gone.
func TestInstall(t *testing.T) {
	t.Parallel()
	m := newMachine(t, "git", "make", "dpkg", "rpm")
	// The build keeps the caches of the real home. The origin has the files as they are now, committed or not.
	builder := &machine{t: t, dir: m.dir}
	builder.sh(`mkdir origin; (cd "$1"; git -c safe.directory='*' ls-files -zco --exclude-standard | tar -c --null --ignore-failed-read -T -) | tar -x -C origin
		cd origin; git init -q; git add -A; git commit -qm all; cd ..; git clone -q "file://$PWD/origin" clone
		make -C clone install DESTDIR="$PWD/made" PREFIX=/opt/r; make -C clone dist ARCHITECTURES=$2
		mv clone/.build/dist .; rm -rf clone origin`, checkout, runtime.GOARCH)
	m.sh(`cd dist; sha256sum -c SHA256SUMS; cd ..
		mkdir -p deb/var/lib/dpkg deb/usr/lib/python3/dist-packages/dnf; dpkg --root "$PWD/deb" --log /dev/null --force-script-chrootless -i dist/*.deb`)
	inRPM := m.sh(`rpm -qlp dist/*.rpm`)
	for _, name := range []string{
		"bin/reconcile", "lib/systemd/system/reconcile.service", "lib/systemd/system/reconcile-shutdown.service", "share/reconcile/dnf/reconcile.py",
		"share/man/man1/reconcile-apply.1.gz", "share/bash-completion/completions/reconcile", "share/reconcile/schema.json",
	} {
		if m.matches(inRPM, "^/usr/"+name+"$"); !m.exists("deb/usr/"+name) || !m.exists("made/opt/r/"+name) {
			t.Errorf("%s was not installed", name)
		}
	}
	const plugin = "deb/usr/lib/python3/dist-packages/dnf-plugins/reconcile.py"
	if !m.exists(plugin) || m.exists("deb/etc/systemd") {
		t.Error("the plugin must be linked in, and no unit enabled")
	}
	m.matches(m.read("made/opt/r/lib/systemd/system/reconcile.service"), "^ExecStart=/opt/r/bin/reconcile watch")
	for _, installed := range []string{"deb/usr/bin/reconcile", "made/opt/r/bin/reconcile"} {
		m.check(os.RemoveAll(m.path("sr")))
		// With no PATH, and as the only file of a chroot, it can lean on nothing else.
		m.sh(`rm -rf m alone; mkdir alone; cp $1 alone; chroot alone /reconcile version; env -i $1 init m; env -i $1 apply m --sysroot sr --node node1`, installed)
		m.matches(m.apply(), `\ANo changes`)
	}
	if m.sh(`dpkg --root "$PWD/deb" --log /dev/null --force-script-chrootless -r reconcile`); m.exists(plugin) {
		t.Error("the plugin's link outlasts the package")
	}
}
