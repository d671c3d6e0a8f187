package e2e

import (
	"os"
	"path/filepath"
	"testing"
)

func TestImageOnBlockDevice(t *testing.T) {
	t.Parallel()
	m := newMachine(t, imageTools...)
	m.tree("os", "1")
	device := m.loopDevice(t, "200M")
	image := []string{"reconcile", "image", "m", "--output", device}
	m.run(image...)
	m.matches(m.try(image...).stderr, "holds data; to overwrite it, add --force")
	m.run(append(image, "--force")...)
	m.inDisk(device, m.judge)

	m.run("mkfs.ext4", "-q", "-F", device)
	m.mount(t, "mounted", device)
	m.matches(m.try(append(image, "--force")...).stderr, "is mounted")
}

func TestImageInterrupted(t *testing.T) {
	t.Parallel()
	m := newMachine(t, imageTools...)
	m.tree("os", "1")
	m.sh("mkdir out; head -c 100M /dev/urandom >os/usr/large")
	cmd := m.command("reconcile", "image", "m", "--output", "out/disk.raw")
	m.check(cmd.Start())
	m.eventually("the disk is being written", func() bool {
		found, _ := filepath.Glob(m.path("out/*/disk.raw"))
		return len(found) > 0
	})
	m.check(cmd.Process.Signal(os.Interrupt))
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 1 || m.sh("ls -A out") != "" {
		t.Errorf("after Ctrl-C: %v, and out/ holds %q", err, m.sh("ls -A out"))
	}
}
