package suite

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"reconcile/api/textfile"
	"reconcile/internal/packages/rpm"
	"reconcile/internal/packages/sandbox"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
	"reconcile/internal/sys/subprocess"
)

// Target is a folder to install a suite into.
type Target struct {
	Dir     string    // absolute
	Log     io.Writer // for what dnf and the scripts print; it must take concurrent writes
	Verbose bool
}

// ErrNeedsRoot says why an installation cannot even start.
var ErrNeedsRoot = errors.New("installing packages takes root")

// InstallPackages installs the suite's packages. The scripts are left to RunScripts.
func (s *Suite) InstallPackages(ctx context.Context, t Target) error {
	if _, err := DNF.Find(); err != nil {
		return err
	}
	if os.Geteuid() != 0 {
		return ErrNeedsRoot
	}
	root := rootpath.Dir(t.Dir)
	if err := os.MkdirAll(t.Dir, 0o755); err != nil {
		return err
	}
	if err := errors.Join(furnish(root), rpm.GatherDatabase(root)); err != nil {
		return err
	}
	output, err := s.dnf(ctx, t.Dir, true, t.Log)
	if err != nil {
		return err
	}
	if err := rpm.CheckOutput(output); err != nil {
		return err
	}
	return rpm.SettleDatabase(root)
}

// furnish makes what scriptlets, and scripts that chroot, take for granted.
func furnish(root rootpath.Dir) error {
	etc, err1 := root.Join("/etc")
	dev, err2 := root.Join("/dev")
	if err := errors.Join(err1, err2, os.MkdirAll(etc, 0o755), os.MkdirAll(filepath.Join(dev, "pts"), 0o755)); err != nil {
		return err
	}
	for name, content := range map[string]string{"fstab": "# No filesystems are listed yet.\n", "mtab": ""} {
		if path := filepath.Join(etc, name); !filetree.Exists(path) {
			if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
				return err
			}
		}
	}
	for name, number := range sandbox.Devices {
		// A container may not allow this, and the installation itself does not need it.
		if path := filepath.Join(dev, name); unix.Mknod(path, unix.S_IFCHR, int(unix.Mkdev(number[0], number[1]))) == nil {
			if err := os.Chmod(path, 0o666); err != nil {
				return err
			}
		}
	}
	return nil
}

// alwaysPassed lists the variables that reach dnf and the scripts whatever the suite says.
var alwaysPassed = []string{"SHLVL", "TERM", "HOME", "USER", "LOGNAME", "PWD", "http_proxy", "https_proxy", "ftp_proxy", "no_proxy", "SOURCE_DATE_EPOCH"}

func (s *Suite) environment(extra map[string]string) []string {
	variables := passThrough(alwaysPassed)
	maps.Copy(variables, s.declaredVariables())
	maps.Copy(variables, map[string]string{
		"PATH": "/usr/local/bin:/usr/bin:/bin", "SHELL": "/bin/sh", "SUITE": s.ID, "SUITE_CONF": s.resolve(filepath.Base(s.File)),
		"YUMBOOTSTRAP_DIR": StateDir, "YUM_CONF": configFile,
	})
	maps.Copy(variables, extra)
	var pairs []string
	for name, value := range variables {
		pairs = append(pairs, name+"="+value)
	}
	return pairs
}

// RunScripts runs the scripts in order, on the host, and stops at the first that fails.
func (s *Suite) RunScripts(ctx context.Context, t Target) error {
	for _, script := range s.Scripts {
		if err := s.runScript(ctx, t, script); err != nil {
			return fmt.Errorf("post-install script %s: %w", script.Label, err)
		}
	}
	return nil
}

func (s *Suite) runScript(ctx context.Context, t Target, script Script) error {
	if run := script.builtIn(); run != nil {
		return run(rootpath.Dir(t.Dir))
	}
	cmd := exec.Command(script.Command[0], script.Command[1:]...)
	if os.Geteuid() == 0 {
		cmd = sandbox.Command(sandbox.Spec{}, script.Command...)
	}
	cmd.Stdout, cmd.Stderr = t.Log, t.Log
	cmd.Env = s.environment(map[string]string{
		"TARGET": t.Dir, "VERBOSE": strconv.FormatBool(t.Verbose), "SCRIPT_NAME": script.Label, "SCRIPT_PATH": script.Command[0],
	})
	_, err := subprocess.RunAs(ctx, script.Command[0], cmd)
	return err
}

// RemoveState deletes dnf's configuration, caches and logs from a target.
func RemoveState(root rootpath.Dir) error {
	err := filetree.Remove(filepath.Join(string(root), StateDir))
	// These are for a dnf that a script has run with settings of its own.
	for dir, patterns := range map[string][]string{"/var/cache": {"dnf", "yum", "libdnf5"}, "/var/lib/dnf": {"history*"}, "/var/log": {"dnf*.log*", "hawkey.log*", "yum.log"}} {
		resolved, joinErr := root.Join(dir)
		err = errors.Join(err, joinErr, filetree.RemoveEntries(resolved, func(name string) bool {
			return slices.ContainsFunc(patterns, func(pattern string) bool { matches, _ := filepath.Match(pattern, name); return matches })
		}))
	}
	return err
}

// builtIn returns what stands in for one of the Python 2 scripts with which yumbootstrap's own suites
// end, and nil for any other script.
func (s Script) builtIn() func(rootpath.Dir) error {
	run := map[string]func(rootpath.Dir) error{
		"fix_rpmdb.py": rpm.SettleDatabase, "fix_rpmdb.old-rpm.py": rpm.SettleDatabase, "clean_yumbootstrap.py": RemoveState,
	}[filepath.Base(s.Command[0])]
	if run == nil {
		return nil
	}
	content, err := os.ReadFile(s.Command[0])
	interpreter, _, _ := bytes.Cut(content, []byte("\n"))
	if err == nil && (!bytes.Contains(interpreter, []byte("python")) || bytes.Contains(interpreter, []byte("python3"))) {
		return nil // somebody has written their own
	}
	return run
}

// InstalledFrom returns the suite file that a target was installed from.
func InstalledFrom(target string) (string, error) {
	text, err := textfile.Read(filepath.Join(target, locationFile))
	if err != nil {
		return "", fmt.Errorf("%s does not say which suite it was installed from: %w", target, err)
	}
	fields := map[string]string{}
	for _, line := range textfile.Lines(text, "#") {
		key, value, _ := strings.Cut(line.Text, ":")
		fields[key] = strings.TrimSpace(value)
	}
	return filepath.Join(fields["suite_dir"], fields["suite_name"]+Extension), nil
}
