package suite

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"reconcile/internal/ostree/object"
	"reconcile/internal/packages/rpm"
	"reconcile/internal/packages/sandbox"
	"reconcile/internal/source/download"
	"reconcile/internal/sys/subprocess"
)

// DNF is the host's package manager.
var DNF = subprocess.Tool{Names: []string{"dnf", "yum"}, Package: "dnf"}

// The files that an installation keeps in its target, where scripts expect them.
const (
	StateDir     = "yumbootstrap"
	configFile   = StateDir + "/yum.conf"
	keysFile     = StateDir + "/RPM-GPG-KEYS"
	locationFile = StateDir + "/suite_location"
)

// Config returns dnf's configuration for installing into target, an absolute path.
func (s *Suite) Config(target string) string {
	check := "0"
	if len(s.Keyring.Entities) > 0 {
		check = "1"
	}
	lines := []string{
		"[main]", "exactarch=1", "obsoletes=1", "plugins=0", "skip_if_unavailable=0", "gpgcheck=" + check, "localpkg_gpgcheck=" + check,
		"cachedir=/" + StateDir + "/cache", "persistdir=/" + StateDir + "/state", "logdir=/" + StateDir + "/log",
		"logfile=/" + StateDir + "/log/yum.log", "reposdir=/" + StateDir + "/no-repositories", "varsdir=/" + StateDir + "/no-variables",
	}
	for _, id := range slices.Sorted(maps.Keys(s.Repositories)) {
		lines = append(lines, "", "["+id+"]", "name="+id, "baseurl="+s.Repositories[id])
		if check == "1" {
			lines = append(lines, "gpgkey="+(&url.URL{Scheme: "file", Path: filepath.Join(target, keysFile)}).String())
		}
	}
	return strings.Join(lines, "\n") + "\n"
}

func (s *Suite) writeState(target string) error {
	if err := os.MkdirAll(filepath.Join(target, StateDir), 0o755); err != nil {
		return err
	}
	location := fmt.Sprintf("suite_name: %s\nsuite_dir: %s\n", s.ID, s.resolve("."))
	var err error
	for name, content := range map[string]string{configFile: s.Config(target), keysFile: string(s.Keyring.Armoured()), locationFile: location} {
		err = errors.Join(err, os.WriteFile(filepath.Join(target, name), []byte(content), 0o600))
	}
	return err
}

// dnf runs the host's dnf to install the suite's packages into target, and returns all it printed.
func (s *Suite) dnf(ctx context.Context, target string, really bool, log io.Writer) (string, error) {
	program, err := DNF.Find()
	if err != nil {
		return "", err
	}
	// A home of its own is the one way to tell the rpm inside dnf where the database goes.
	home := filepath.Join(target, StateDir)
	if err := errors.Join(s.writeState(target), os.WriteFile(filepath.Join(home, ".rpmmacros"), []byte(rpm.Macros), 0o644)); err != nil {
		return "", err
	}
	args := []string{program, "--config", filepath.Join(target, configFile), "--installroot", target, "--releasever", s.Release, "--noplugins"}
	for _, name := range s.Exclude {
		args = append(args, "--exclude="+name)
	}
	var cmd *exec.Cmd
	if really {
		cmd = sandbox.Command(sandbox.Spec{Root: target}, slices.Concat(args, []string{"--assumeyes", "install"}, s.Install)...)
	} else {
		cmd = exec.Command(program, slices.Concat(args[1:], []string{"--assumeno", "install"}, s.Install)...)
	}
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = io.MultiWriter(&stdout, log), io.MultiWriter(&stderr, log)
	// Its messages are read, so they must be in English.
	cmd.Env = s.environment(map[string]string{"HOME": home, "LC_ALL": "C.UTF-8", "LANGUAGE": "", "COLUMNS": "200"})
	_, err = subprocess.RunAs(ctx, filepath.Base(program), cmd)
	return stdout.String() + stderr.String(), err
}

var transactionRow = regexp.MustCompile(`(?m)^ (\S+)\s+(\w+)\s+((?:\d+:)?[\w.+~^]+-[\w.+~^]+)\s+\S+\s+[\d.]+ +\w*`)

// Solve has dnf work out which packages the suite comes to, without installing any.
func (s *Suite) Solve(ctx context.Context) ([]rpm.Package, error) {
	target, err := os.MkdirTemp("", "reconcile-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(target)
	// Being told no is a failure to dnf, so its table is the only sign of success.
	output, err := s.dnf(ctx, target, false, io.Discard)
	var packages []rpm.Package
	for _, row := range transactionRow.FindAllStringSubmatch(output, -1) {
		packages = append(packages, rpm.ParsePackages(row[1]+"-"+row[3]+"."+row[2])...)
	}
	if !strings.Contains(output, "Transaction Summary") {
		return nil, errors.Join(errors.New("the packages cannot be installed"), err)
	}
	return packages, nil
}

// Metadata digests the index of each repository, which changes whenever any of its packages does.
func (s *Suite) Metadata(ctx context.Context) (object.Checksum, error) {
	options := download.Defaults
	expand := strings.NewReplacer("${basearch}", rpm.BaseArch(), "$basearch", rpm.BaseArch(), "${arch}", rpm.BaseArch(), "$arch", rpm.BaseArch(),
		"${releasever}", s.Release, "$releasever_major", strings.Split(s.Release, ".")[0], "$releasever", s.Release)
	hash := sha256.New()
	for _, id := range slices.Sorted(maps.Keys(s.Repositories)) {
		address := expand.Replace(s.Repositories[id])
		scheme, _, _ := strings.Cut(address, ":")
		if scheme == "ftp" {
			continue // only dnf speaks it, so a change there shows with the next rebuild
		}
		options.Proxy = s.Set[scheme+"_proxy"]
		client, err := download.NewClient(options)
		if err != nil {
			return object.Checksum{}, err
		}
		index, err := client.Bytes(ctx, []string{address}, "repodata/repomd.xml", 16<<20, nil)
		if client.Close(); err != nil {
			return object.Checksum{}, fmt.Errorf("repository %s: %w", id, err)
		}
		fmt.Fprintf(hash, "%s %s\n", id, object.Sum(index))
	}
	return object.SumOf(hash), nil
}
