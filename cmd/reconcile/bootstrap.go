package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"reconcile/internal/packages/suite"
	"reconcile/internal/source/keys"
	"reconcile/internal/sys/filetree"
)

// bootstrapFlags are yumbootstrap's.
type bootstrapFlags struct {
	printConfig, listSuites, listScripts, justScripts bool
	verbose, noninteractive, noScripts                bool
	suiteDir                                          string
	skipScripts, gpgKeys, include, exclude, groups    []string
	repositories                                      pairs
	verify                                            choice
}

func bootstrapCommand() *cobra.Command {
	f := bootstrapFlags{repositories: pairs{form: "ID=URL"}, verify: newChoice("gpg", "none")}
	command := &cobra.Command{
		Use:   "bootstrap SUITE TARGET",
		Short: "Install an RPM distribution into a folder, as yumbootstrap does",
		Long: `Install an RPM distribution into a folder with the host's dnf, and run the suite's
post-install scripts. SUITE is a name in --suite-dir, or the path of a .suite file.`,
		Example: `  reconcile bootstrap centos-9 /srv/chroots/centos --suite-dir suites
  reconcile bootstrap --list-suites
  reconcile bootstrap --list-scripts SUITE|TARGET
  reconcile bootstrap --just-scripts TARGET [LABEL...]
  reconcile bootstrap --print-config SUITE TARGET`,
		RunE: func(command *cobra.Command, args []string) error {
			switch {
			case f.listSuites:
				return f.printSuites()
			case f.listScripts:
				return withArgs(args, f.printScripts, "SUITE or TARGET")
			case f.justScripts:
				return withArgs(args, func(args []string) error { return f.runScripts(command.Context(), args[0], args[1:]) }, "TARGET...")
			}
			return withArgs(args, func(args []string) error { return f.install(command.Context(), args[0], args[1]) }, "SUITE", "TARGET")
		},
	}
	flags := command.Flags()
	flags.BoolVar(&f.printConfig, "print-config", false, "only print dnf's configuration")
	flags.BoolVar(&f.listSuites, "list-suites", false, "only list the suites")
	flags.BoolVar(&f.listScripts, "list-scripts", false, "only list the labels of the post-install scripts")
	flags.BoolVar(&f.justScripts, "just-scripts", false, "only run the post-install scripts, on a target that was installed with --no-scripts")
	flags.BoolVar(&f.verbose, "verbose", false, "have the scripts say more ($VERBOSE)")
	flags.BoolVar(&f.noninteractive, "noninteractive", false, "show the output of dnf only if it fails, unless --verbose")
	flags.BoolVar(&f.noScripts, "no-scripts", false, "run no post-install script")
	flags.StringVar(&f.suiteDir, "suite-dir", "/etc/yumbootstrap/suites", "the `DIR` of the suite files")
	flags.StringArrayVar(&f.skipScripts, "skip-script", nil, "do not run the scripts with this `LABEL`; repeatable")
	flags.StringArrayVar(&f.gpgKeys, "gpg-key", nil, "also trust the keys in `FILE`; repeatable")
	flags.Var(&f.repositories, "repo", "use this repository, and none of the suite's; repeatable")
	flags.StringSliceVar(&f.include, "include", nil, "also install these `PACKAGES`, separated by commas")
	flags.StringSliceVar(&f.exclude, "exclude", nil, "do not install these `PACKAGES`")
	flags.StringSliceVar(&f.groups, "groups", nil, "also install these `GROUPS`")
	flags.Var(&f.verify, "verify", "none is the only way to install without checking signatures")
	command.MarkFlagsMutuallyExclusive("print-config", "list-suites", "list-scripts", "just-scripts")
	acceptPrefixes(flags)
	return command
}

// acceptPrefixes lets a flag be shortened for as long as it is the only one that starts so.
func acceptPrefixes(flags *pflag.FlagSet) {
	var names []string
	flags.VisitAll(func(flag *pflag.Flag) { names = append(names, flag.Name) })
	flags.SetNormalizeFunc(func(_ *pflag.FlagSet, typed string) pflag.NormalizedName {
		matching := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !strings.HasPrefix(name, typed) })
		if len(matching) == 1 {
			return pflag.NormalizedName(matching[0])
		}
		return pflag.NormalizedName(typed)
	})
}

func withArgs(args []string, run func([]string) error, names ...string) error {
	if err := needArgs(names...)(nil, args); err != nil {
		return err
	}
	return run(args)
}

func (f *bootstrapFlags) printSuites() error {
	paths, _ := filepath.Glob(filepath.Join(f.suiteDir, "*"+suite.Extension))
	var names []string
	for _, path := range paths {
		names = append(names, strings.TrimSuffix(filepath.Base(path), suite.Extension))
	}
	if _, err := os.Stat(f.suiteDir); err != nil {
		return fmt.Errorf("%w; say where the suites are with --suite-dir", err)
	}
	return printLines(slices.Sorted(slices.Values(names)))
}

func printLines(lines []string) error {
	p := newPage()
	for _, line := range lines {
		p.line(plain, "%s", line)
	}
	return p.print()
}

func (f *bootstrapFlags) read(name string) (*suite.Suite, error) {
	if !strings.HasSuffix(name, suite.Extension) {
		if strings.Contains(name, "/") {
			return nil, fmt.Errorf("%q is neither the name of a suite nor a %s file", name, suite.Extension)
		}
		if name = filepath.Join(f.suiteDir, name+suite.Extension); !filetree.Exists(name) {
			return nil, fmt.Errorf("there is no %s; see --list-suites and --suite-dir", name)
		}
	}
	return suite.Read(name)
}

func (f *bootstrapFlags) printScripts(args []string) error {
	name := args[0]
	if installed, err := suite.InstalledFrom(name); err == nil {
		name = installed
	}
	s, err := f.read(name)
	if err != nil {
		return err
	}
	return printLines(s.Labels())
}

func (f *bootstrapFlags) target(dir string) (suite.Target, error) {
	dir, err := filepath.Abs(dir)
	if resolved, _ := filepath.EvalSymlinks(dir); resolved == "/" {
		err = errors.New("the target cannot be this machine's own root")
	}
	return suite.Target{Dir: dir, Log: os.Stderr, Verbose: f.verbose}, err
}

func (f *bootstrapFlags) runScripts(ctx context.Context, dir string, labels []string) error {
	target, err1 := f.target(dir)
	path, err2 := suite.InstalledFrom(dir)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	s, err := suite.Read(path)
	if err == nil {
		err = s.SelectScripts(labels, f.skipScripts)
	}
	if err != nil {
		return err
	}
	return s.RunScripts(ctx, target)
}

// amend applies the flags to a suite.
func (f *bootstrapFlags) amend(s *suite.Suite) (err error) {
	for _, path := range f.gpgKeys {
		err = errors.Join(err, s.Keyring.AddFile(path))
	}
	if f.verify.value == "none" {
		s.Keyring = keys.Keyring{}
	}
	if len(f.repositories.values) > 0 {
		clear(s.Repositories)
	}
	for id, url := range f.repositories.values {
		err = errors.Join(err, s.AddRepository(id, url))
	}
	for prefix, items := range [][]string{f.include, f.exclude, f.groups} {
		for _, item := range items {
			err = errors.Join(err, s.AddItem([]string{"", "-", "@"}[prefix]+item))
		}
	}
	return errors.Join(err, s.SelectScripts(nil, f.skipScripts))
}

func (f *bootstrapFlags) install(ctx context.Context, name, dir string) error {
	target, err1 := f.target(dir)
	s, err2 := f.read(name)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	if err := f.amend(s); err != nil {
		return err
	}
	if f.printConfig {
		_, err := fmt.Print(s.Config(target.Dir))
		return err
	}
	if err := s.Check(); err != nil {
		return err
	}
	if len(s.Keyring.Entities) == 0 && f.verify.value != "none" {
		return errors.New("the suite has no key to check packages with; give one with --gpg-key, or say --verify none")
	}
	forDNF := target
	if f.noninteractive && !f.verbose {
		forDNF.Log = io.Discard
	}
	if err := s.InstallPackages(ctx, forDNF); err != nil || f.noScripts {
		return err
	}
	return s.RunScripts(ctx, target)
}
