package sysroot

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/gvariant"
	"reconcile/internal/sys/filetree"
)

const (
	bootedFile = "/run/ostree-booted"
	stagedFile = "/run/ostree/staged-deployment"
)

// HostIsBooted reports whether this machine runs an OSTree deployment.
func HostIsBooted() bool { return filetree.Exists(bootedFile) }

// findBooted goes by device and inode. The kernel's command line will not do: the link that it
// names leads elsewhere after a switch.
func (s *Sysroot) findBooted() error {
	if !HostIsBooted() {
		return nil
	}
	var root unix.Stat_t
	if err := unix.Stat("/", &root); err != nil {
		return err
	}
	// Under composefs, / is an overlay, and the initramfs says what is behind it.
	if facts, _ := readDict(bootedFile); facts["backing-root-device-inode"].Is("(tt)") {
		pair := facts["backing-root-device-inode"].Data
		root.Dev, root.Ino = binary.NativeEndian.Uint64(pair), binary.NativeEndian.Uint64(pair[8:])
	}
	isRunning := func(path string) bool {
		var st unix.Stat_t
		return unix.Stat(path, &st) == nil && st.Dev == root.Dev && st.Ino == root.Ino
	}
	for _, d := range s.Deployments {
		if isRunning(d.Root) {
			s.Booted = d
			return s.findStaged()
		}
	}
	unlisted, _ := filepath.Glob(s.path("ostree/deploy/*/deploy/*"))
	for _, path := range unlisted {
		if isRunning(path) {
			return fmt.Errorf("this machine runs %s, which has no boot entry; reboot before changing anything", path)
		}
	}
	if s.Path == "/" {
		return errors.New("this machine has booted OSTree, but none of the deployments in /ostree is its root")
	}
	return nil
}

func (s *Sysroot) findStaged() error {
	facts, err := readDict(stagedFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	var target gvariant.Dict
	if err == nil {
		target, err = facts["target"].Dict()
	}
	if err == nil {
		s.Staged, err = s.deployment(target.Text("osname"), target.Text("name"))
	}
	if err != nil {
		return fmt.Errorf("%s: %w", stagedFile, err)
	}
	return nil
}

func readDict(path string) (gvariant.Dict, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return gvariant.Value{Type: gvariant.DictType, Data: data}.Dict()
}

// Default returns the deployment that boots next, or nil when there is none.
func (s *Sysroot) Default() *Deployment {
	if len(s.Deployments) == 0 {
		return nil
	}
	return s.Deployments[0]
}
