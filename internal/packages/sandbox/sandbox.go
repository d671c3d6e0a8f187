// Package sandbox runs a package manager against a new root, in namespaces of its own. Whatever it
// mounts or starts there ends when it does.
package sandbox

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/subprocess"
)

// Spec describes a sandbox.
type Spec struct {
	// Root, if set, gets a /proc and a /dev.
	Root string
	// Sealed sandboxes have no network, cannot write outside Root, and lack the capabilities to change that.
	Sealed bool
	// Lower, if set, is a tree that Root shows through overlayfs. Changes go to Upper.
	Lower, Upper, Work string
}

// Program is work that is done inside a sandbox.
type Program struct{ helper subprocess.Helper }

// Register makes a Program. Call it while the package is initialised.
func Register(name string, run func(spec Spec, args []string) error) Program {
	return Program{subprocess.Register(name, func(args []string) error {
		// Capabilities belong to a thread, and a child gets those of the one that starts it.
		runtime.LockOSThread()
		var spec Spec
		if err := json.Unmarshal([]byte(args[0]), &spec); err != nil {
			return err
		}
		if err := spec.enter(); err != nil {
			return fmt.Errorf("prepare the sandbox: %w", err)
		}
		return run(spec, args[1:])
	})}
}

// Command returns the command that runs the program in a sandbox. It takes root.
func (p Program) Command(spec Spec, args ...string) *exec.Cmd {
	encoded, _ := json.Marshal(spec) // it has only strings and booleans
	cmd := p.helper.Command(append([]string{string(encoded)}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWPID}
	if spec.Sealed {
		cmd.SysProcAttr.Cloneflags |= unix.CLONE_NEWNET | unix.CLONE_NEWUTS | unix.CLONE_NEWIPC
	}
	return cmd
}

var plain = Register("sandbox", func(_ Spec, args []string) error { return Exec(args...) })

// Command returns the command that runs another program in a sandbox.
func Command(spec Spec, args ...string) *exec.Cmd { return plain.Command(spec, args...) }

// Exec runs a command from inside a Program. If the command fails, the Program ends with its status.
func Exec(args ...string) error {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	err := cmd.Run()
	if exit := new(exec.ExitError); errors.As(err, &exit) && exit.Exited() {
		os.Exit(exit.ExitCode())
	}
	return err
}

func mount(source, target, kind string, flags uintptr, options string) error {
	if err := unix.Mount(source, target, kind, flags, options); err != nil {
		return fmt.Errorf("mount %s on %s: %w", source, target, err)
	}
	return nil
}

func (s Spec) enter() error {
	unix.Umask(0o022)
	if err := errors.Join(mount("none", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""), mount("proc", "/proc", "proc", 0, "")); err != nil {
		return err
	}
	if s.Lower != "" {
		if err := s.mountOverlay(); err != nil {
			return err
		}
	}
	if s.Root != "" {
		if err := s.furnish(); err != nil {
			return err
		}
	}
	if s.Sealed {
		return s.seal()
	}
	return nil
}

func (s Spec) mountOverlay() error {
	// By descriptor, because a path may hold the commas and colons that separate options.
	var fds []int
	for _, dir := range []string{s.Lower, s.Upper, s.Work} {
		fd, err := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		fds = append(fds, fd)
	}
	// These features would leave the upper folder without whole files, or tie hard links together.
	options := fmt.Sprintf("lowerdir=/proc/self/fd/%d,upperdir=/proc/self/fd/%d,workdir=/proc/self/fd/%d,redirect_dir=off,metacopy=off,index=off", fds[0], fds[1], fds[2])
	if err := mount("overlay", s.Root, "overlay", 0, options); err != nil {
		return fmt.Errorf("%w; the sysroot must be on a filesystem that overlayfs can write to, such as ext4, XFS or btrfs", err)
	}
	return nil
}

// Devices are the character devices of a new root, by name, with their major and minor numbers.
var Devices = map[string][2]uint32{"null": {1, 3}, "zero": {1, 5}, "full": {1, 7}, "random": {1, 8}, "urandom": {1, 9}, "tty": {5, 0}}

// MountPoints are the folders that a sandbox makes in its root, if they are missing.
var MountPoints = []string{"proc", "dev"}

func (s Spec) furnish() error {
	for _, name := range MountPoints {
		path := filepath.Join(s.Root, name)
		if info, err := os.Lstat(path); err == nil && !info.IsDir() {
			return fmt.Errorf("/%s is not a folder in the new root", name)
		}
		if err := os.MkdirAll(path, 0o755); err != nil {
			return err
		}
	}
	dev := filepath.Join(s.Root, "dev")
	err := errors.Join(mount("proc", filepath.Join(s.Root, "proc"), "proc", unix.MS_RDONLY, ""), mount("tmpfs", dev, "tmpfs", 0, "mode=0755"))
	if err != nil {
		return err
	}
	for name := range Devices {
		// Binding needs no right to make devices, which containers often lack.
		path := filepath.Join(dev, name)
		err = errors.Join(err, os.WriteFile(path, nil, 0o666), mount("/dev/"+name, path, "", unix.MS_BIND, ""))
	}
	for name, target := range map[string]string{"fd": "", "stdin": "/0", "stdout": "/1", "stderr": "/2"} {
		err = errors.Join(err, os.Symlink("/proc/self/fd"+target, filepath.Join(dev, name)))
	}
	return err
}

// kept are the capabilities that installing files needs.
var kept = map[uintptr]bool{
	unix.CAP_CHOWN: true, unix.CAP_DAC_OVERRIDE: true, unix.CAP_FOWNER: true, unix.CAP_FSETID: true, unix.CAP_KILL: true,
	unix.CAP_SETGID: true, unix.CAP_SETUID: true, unix.CAP_SETFCAP: true, unix.CAP_SYS_CHROOT: true, unix.CAP_AUDIT_WRITE: true,
}

// seal makes even a scriptlet that leaves its chroot harmless to the files of the host.
func (s Spec) seal() error {
	err := unix.MountSetattr(unix.AT_FDCWD, "/", unix.AT_RECURSIVE, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
	if err != nil {
		return fmt.Errorf("make the host read-only, which takes Linux 5.12: %w", err)
	}
	for _, writable := range []string{s.Root, filepath.Join(s.Root, "dev")} {
		err = errors.Join(err, unix.MountSetattr(unix.AT_FDCWD, writable, 0, &unix.MountAttr{Attr_clr: unix.MOUNT_ATTR_RDONLY}))
	}
	// A read-only mount still lets disks be written to, so the host's devices are covered up.
	err = errors.Join(err, mount(filepath.Join(s.Root, "dev"), "/dev", "", unix.MS_BIND|unix.MS_REC, ""))
	for capability := range uintptr(64) {
		if !kept[capability] {
			if dropErr := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0); !errors.Is(dropErr, unix.EINVAL) {
				err = errors.Join(err, dropErr)
			}
		}
	}
	return err
}
