package subprocess

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Tool is a program that a feature needs, with the packages that provide it.
type Tool struct {
	Names   []string // the first that is installed is used
	Package string
}

// Systemctl controls the running system.
var Systemctl = Tool{Names: []string{"systemctl"}, Package: "systemd"}

// Find returns the program's path, or says what to install.
func (t Tool) Find() (string, error) {
	for _, name := range t.Names {
		for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
			if path, err := exec.LookPath(candidate); err == nil {
				return path, nil
			}
		}
	}
	return "", fmt.Errorf("%s is not installed; install the package %s", t.Names[0], t.Package)
}

// Run runs the tool, and returns its standard output.
func (t Tool) Run(ctx context.Context, args ...string) (string, error) {
	path, err := t.Find()
	if err != nil {
		return "", err
	}
	return Run(ctx, exec.Command(path, args...))
}

// Run runs a command to its end, and returns its standard output unless the command has a place for
// that. An error quotes the last of what it printed. When ctx ends, or this process dies, it is killed.
func Run(ctx context.Context, cmd *exec.Cmd) (string, error) {
	return RunAs(ctx, filepath.Base(cmd.Args[0]), cmd)
}

// RunAs is Run for a command that errors should call by another name.
func RunAs(ctx context.Context, name string, cmd *exec.Cmd) (string, error) {
	var output bytes.Buffer
	printed := &tail{}
	if cmd.Stdout == nil {
		cmd.Stdout = &output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = io.Discard
	}
	cmd.Stdout, cmd.Stderr = io.MultiWriter(cmd.Stdout, printed), io.MultiWriter(cmd.Stderr, printed)
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setsid, cmd.SysProcAttr.Pdeathsig = true, syscall.SIGKILL
	cmd.WaitDelay = time.Second // a daemon that it started may hold its output open
	if err := cmd.Start(); err != nil {
		var pathErr *os.PathError
		if errors.As(err, &pathErr) {
			err = pathErr.Err
		}
		return "", fmt.Errorf("cannot start %s: %w", name, err)
	}
	running.Store(cmd, fmt.Sprintf("%s (pid %d)", name, cmd.Process.Pid))
	defer running.Delete(cmd)
	stop := context.AfterFunc(ctx, func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }) // it may have ended
	defer stop()
	switch err := cmd.Wait(); {
	case err == nil || errors.Is(err, exec.ErrWaitDelay):
		return output.String(), nil
	case ctx.Err() != nil:
		return "", fmt.Errorf("%s: %w", name, context.Cause(ctx))
	default:
		return output.String(), fmt.Errorf("%s failed (%w)%s", name, err, printed)
	}
}

var running sync.Map // of each command, its description

// Running describes the commands that are being waited for.
func Running() (list []string) {
	for _, description := range running.Range {
		list = append(list, description.(string))
	}
	slices.Sort(list)
	return list
}

// tail keeps the end of what is written to it.
type tail struct {
	mutex sync.Mutex
	text  []byte
}

func (t *tail) Write(p []byte) (int, error) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.text = append(t.text, p...)
	t.text = t.text[max(len(t.text)-8<<10, 0):]
	return len(p), nil
}

func (t *tail) String() string {
	lines := strings.FieldsFunc(string(t.text), func(r rune) bool { return r == '\n' || r == '\r' })
	switch lines = lines[max(len(lines)-12, 0):]; len(lines) {
	case 0:
		return ""
	case 1:
		return ": " + lines[0]
	}
	return ":\n  " + strings.Join(lines, "\n  ")
}
