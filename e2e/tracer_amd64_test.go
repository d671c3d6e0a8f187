package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Changes to the disk, by how each call names its file: by a descriptor, or by a path.
var (
	changesByDescriptor = map[uint64]string{
		unix.SYS_WRITE: "write", unix.SYS_PWRITE64: "pwrite", unix.SYS_FCHOWN: "fchown", unix.SYS_FCHMOD: "fchmod", unix.SYS_FSETXATTR: "fsetxattr",
		unix.SYS_FSYNC: "fsync", unix.SYS_SYNCFS: "syncfs", unix.SYS_FTRUNCATE: "ftruncate", unix.SYS_COPY_FILE_RANGE: "copy_file_range",
	}
	changesByPath = map[uint64]string{
		unix.SYS_MKDIRAT: "mkdir", unix.SYS_LINKAT: "link", unix.SYS_SYMLINKAT: "symlink", unix.SYS_RENAMEAT: "rename", unix.SYS_RENAMEAT2: "rename",
		unix.SYS_UNLINKAT: "unlink", unix.SYS_FCHOWNAT: "chown", unix.SYS_FCHMODAT: "chmod", unix.SYS_LSETXATTR: "setxattr", unix.SYS_UTIMENSAT: "utimes",
	}
)

// changeOf names the change to the disk that a thread is about to make, or returns "".
func changeOf(thread int, regs *unix.PtraceRegs) string {
	switch call := regs.Orig_rax; {
	case call == unix.SYS_OPENAT && regs.Rdx&unix.O_CREAT != 0:
		return "create"
	case call == unix.SYS_IOCTL && uint32(regs.Rsi) == unix.FS_IOC_SETFLAGS:
		return "chattr"
	case call == unix.SYS_IOCTL && uint32(regs.Rsi) == 0xc0045878:
		return "thaw"
	case changesByDescriptor[call] != "":
		if target, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", thread, regs.Rdi)); strings.Contains(target, "/sr") {
			return changesByDescriptor[call]
		}
	}
	return changesByPath[regs.Orig_rax]
}

// verdict is what the tracer does about a change.
type verdict struct {
	kill bool
	fail syscall.Errno
}

// trace runs a command, and asks before each change that it makes to the disk what is to happen. So
// the binary under test needs no switch for faults. It returns the exit code, or -1 after a kill.
func trace(cmd *exec.Cmd, decide func(change string) verdict) (int, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	cmd.SysProcAttr = &syscall.SysProcAttr{Ptrace: true, Setpgid: true}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	defer func() { _ = cmd.Process.Release() }() // it is waited for below
	leader, failing, started := cmd.Process.Pid, map[int]syscall.Errno{}, false
	for {
		var status unix.WaitStatus
		thread, err := unix.Wait4(-leader, &status, unix.WALL, nil)
		switch {
		case err == unix.EINTR:
			continue
		case err != nil:
			return 0, err
		case !status.Stopped() && thread == leader:
			return status.ExitStatus(), nil
		case !status.Stopped():
			continue
		case !started:
			started = true
			if err := unix.PtraceSetOptions(leader, unix.PTRACE_O_TRACESYSGOOD|unix.PTRACE_O_TRACECLONE|unix.PTRACE_O_EXITKILL); err != nil {
				return 0, err
			}
		}
		// From here on, any call fails if the thread has just been killed, which is then seen above.
		signal := status.StopSignal()
		if signal == unix.SIGTRAP|0x80 {
			stopAtCall(leader, thread, failing, decide)
		}
		if signal&^0x80 == unix.SIGTRAP || signal == unix.SIGSTOP {
			signal = 0
		}
		_ = unix.PtraceSyscall(thread, int(signal))
	}
}

func stopAtCall(leader, thread int, failing map[int]syscall.Errno, decide func(string) verdict) {
	var regs unix.PtraceRegs
	if unix.PtraceGetRegs(thread, &regs) != nil {
		return
	}
	if errno, isLeaving := failing[thread]; isLeaving {
		delete(failing, thread)
		regs.Rax = uint64(-int64(errno))
		_ = unix.PtraceSetRegs(thread, &regs)
		return
	}
	// On the way in, the kernel has set the result to "no such call".
	change := ""
	if int64(regs.Rax) == -int64(unix.ENOSYS) {
		change = changeOf(thread, &regs)
	}
	if change == "" {
		return
	}
	switch v := decide(change); {
	case v.kill:
		_ = unix.Kill(leader, unix.SIGKILL)
	case v.fail != 0:
		failing[thread], regs.Orig_rax = v.fail, ^uint64(0)
		_ = unix.PtraceSetRegs(thread, &regs)
	}
}
