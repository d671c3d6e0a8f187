// Package e2e tests the reconcile binary from outside, with real ostree, dnf, rpm and git beside it.
package e2e

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
)

var (
	scratch  string // for root, a tmpfs that only this process sees
	checkout string
	program  string
	cacheDir string // outlasts a run
)

const privateVariable = "RECONCILE_E2E_PRIVATE"

func TestMain(m *testing.M) {
	if os.Geteuid() == 0 && os.Getenv(privateVariable) == "" {
		os.Exit(runInPrivateMounts())
	}
	flag.Parse()
	if err := setUp(); err != nil {
		log.Fatal(err)
	}
	code := m.Run()
	for _, cleanUp := range cleanUps {
		cleanUp()
	}
	reportSkips()
	os.Exit(code)
}

// runInPrivateMounts runs the tests again in a mount namespace, so that no mount of theirs is seen
// outside or outlasts them, and ostree can never freeze a filesystem of the host.
func runInPrivateMounts() int {
	dir, err := os.MkdirTemp("", "e2e")
	if err != nil {
		log.Fatal(err)
	}
	defer os.Remove(dir)
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), privateVariable+"="+dir), os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	if err := cmd.Run(); err != nil {
		log.Print(err)
		return 1
	}
	return 0
}

var cleanUps []func()

func setUp() (err error) {
	syscall.Umask(0o022)
	if scratch = os.Getenv(privateVariable); scratch != "" {
		err = errors.Join(syscall.Mount("e2e", scratch, "tmpfs", 0, "mode=0755,size=75%,nr_inodes=0"), shield("/etc"), shield("/boot"))
	} else {
		scratch, err = os.MkdirTemp("", "e2e")
		cleanUps = append(cleanUps, func() { os.RemoveAll(scratch) })
	}
	cache, cacheErr := os.UserCacheDir()
	wd, wdErr := os.Getwd()
	if err := errors.Join(err, cacheErr, wdErr); err != nil {
		return err
	}
	checkout, cacheDir, program = filepath.Dir(wd), filepath.Join(cache, "reconcile"), filepath.Join(scratch, "bin/reconcile")
	build := exec.Command("go", "build", "-trimpath", "-o", program, "../cmd/reconcile")
	build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	if err := build.Run(); err != nil {
		return err
	}
	for name, value := range map[string]string{
		"TMPDIR": scratch, "GOTMPDIR": scratch, "PATH": filepath.Dir(program) + ":" + os.Getenv("PATH") + ":/usr/sbin:/sbin",
		"OSTREE_SYSROOT_DEBUG": "mutable-deployments", "OSTREE_SYSROOT_OPTS": "skip-sync", "LC_ALL": "C.UTF-8",
		"GIT_CONFIG_GLOBAL": os.DevNull, "GIT_CONFIG_NOSYSTEM": "1",
		"GIT_AUTHOR_NAME": "Test", "GIT_AUTHOR_EMAIL": "test@example.org", "GIT_COMMITTER_NAME": "Test", "GIT_COMMITTER_EMAIL": "test@example.org",
	} {
		os.Setenv(name, value)
	}
	os.Unsetenv("SOURCE_DATE_EPOCH")
	if suite := os.Getenv("RECONCILE_OSTREE_SUITE"); suite != "" {
		return useOSTreeOf(suite)
	}
	return nil
}

// shield makes a folder of the host read-only for the tests, so that a mistaken path cannot change it.
func shield(dir string) error {
	err := syscall.Mount(dir, dir, "", syscall.MS_BIND|syscall.MS_REC, "")
	if errors.Is(err, syscall.ENOENT) {
		return nil
	}
	if err == nil {
		err = syscall.Mount("", dir, "", syscall.MS_BIND|syscall.MS_REMOUNT|syscall.MS_RDONLY, "")
	}
	if err != nil {
		return fmt.Errorf("make %s read-only: %w", dir, err)
	}
	return nil
}

// useOSTreeOf puts another Debian release's ostree first on PATH, with that release's own libraries.
func useOSTreeOf(suite string) error {
	root := filepath.Join(cacheDir, suite)
	if _, err := os.Stat(root); err != nil {
		mirror, err := exec.Command("sh", "-c", `apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | head -n 1`).Output()
		build := exec.Command("mmdebstrap", "--variant=apt", "--include=ostree,ostree-boot", suite, root+".partial", strings.TrimSpace(string(mirror)))
		build.Stderr = os.Stderr
		if err := errors.Join(err, os.RemoveAll(root+".partial"), build.Run(), os.Rename(root+".partial", root)); err != nil {
			return err
		}
	}
	libraries, _ := filepath.Glob(filepath.Join(root, "usr/lib/*-linux-gnu"))
	loaders, _ := filepath.Glob(filepath.Join(root, "usr/lib/*-linux-gnu/ld-linux*"))
	if len(loaders) == 0 {
		return fmt.Errorf("%s has no dynamic loader", root)
	}
	script := fmt.Sprintf("#!/bin/sh\nGIO_MODULE_DIR=/nonexistent exec %s --library-path %s %s/usr/bin/ostree \"$@\"\n", loaders[0], libraries[0], root)
	return os.WriteFile(filepath.Join(scratch, "bin/ostree"), []byte(script), 0o755)
}

// unpacked returns the files of a package that install-tools.sh has unpacked.
func unpacked(name string) string { return filepath.Join(cacheDir, "packages", name) }

var (
	skipMutex sync.Mutex
	skipped   = map[string][]string{}
)

// need skips a test unless it has each of: "root", a program, "package:NAME" for an unpacked one, or
// "commit:HASH" in the repository's history. Under CI=true it fails instead.
func need(t testing.TB, things ...string) {
	t.Helper()
	for _, thing := range things {
		_, err := exec.LookPath(thing)
		if name, isPackage := strings.CutPrefix(thing, "package:"); isPackage {
			_, err = os.Stat(unpacked(name))
		}
		if hash, isCommit := strings.CutPrefix(thing, "commit:"); isCommit {
			err = exec.Command("git", "-c", "safe.directory="+checkout, "-C", checkout, "cat-file", "-e", hash+"^{commit}").Run()
		}
		if thing == "root" && os.Geteuid() == 0 || thing != "root" && err == nil {
			continue
		}
		if os.Getenv("CI") == "true" {
			t.Fatalf("this test needs %s, and CI must run every test", thing)
		}
		skipMutex.Lock()
		defer skipMutex.Unlock()
		skipped[thing] = append(skipped[thing], t.Name())
		t.Skipf("it needs %s", thing)
	}
}

// reportSkips writes to a file, because go test shows nothing of a package that passes.
func reportSkips() {
	var text strings.Builder
	for _, thing := range slices.Sorted(maps.Keys(skipped)) {
		slices.Sort(skipped[thing])
		fmt.Fprintf(&text, "Skipped for want of %s: %s\n", thing, strings.Join(skipped[thing], " "))
	}
	if path := os.Getenv("RECONCILE_SKIPPED"); path != "" {
		if err := os.WriteFile(path, []byte(text.String()), 0o644); err != nil {
			log.Print(err)
		}
	}
	fmt.Print(text.String())
}
