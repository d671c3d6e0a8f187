// Package subprocess runs other programs, and this program again in another role or namespace.
package subprocess

import (
	"fmt"
	"os"
	"os/exec"
)

// self is this program, even after its file has been replaced.
const self = "/proc/self/exe"

// Helper is a function of this program that runs as a process of its own.
type Helper string

var helpers = map[Helper]func(args []string) error{}

// Register makes a helper. Call it while the package is initialised.
func Register(name string, run func(args []string) error) Helper {
	helper := Helper("reconcile-" + name)
	helpers[helper] = run
	return helper
}

// Command returns the command that runs the helper.
func (h Helper) Command(args ...string) *exec.Cmd {
	return &exec.Cmd{Path: self, Args: append([]string{string(h)}, args...)}
}

// RunHelper does not return if this process was started as a helper. Call it first in main.
func RunHelper() {
	run := helpers[Helper(os.Args[0])]
	if run == nil {
		return
	}
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}
