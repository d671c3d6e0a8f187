package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"mvdan.cc/sh/v3/syntax"

	v1 "reconcile/api/v1"
	"reconcile/controller"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/sys/subprocess"
)

// pairs is a flag that is given once for each KEY=VALUE. A value may hold commas.
type pairs struct {
	values   map[string]string
	form     string
	validKey func(string) bool
	// once refuses a second value for a key, where one could take it that both hold.
	once bool
}

func (p *pairs) String() string { return "" }
func (p *pairs) Type() string   { return p.form }

func (p *pairs) Set(text string) error {
	key, value, isPair := strings.Cut(text, "=")
	if !isPair || key == "" || p.validKey != nil && !p.validKey(key) {
		return errors.New("expected " + p.form)
	}
	if old, given := p.values[key]; p.once && given && old != value {
		return fmt.Errorf("%s is %q already, and can have only one value", key, old)
	}
	if p.values == nil {
		p.values = map[string]string{}
	}
	p.values[key] = value
	return nil
}

// choice is a flag with a few possible values, the first of which is the default.
type choice struct {
	value   string
	options []string
}

func (c *choice) String() string { return c.value }
func (c *choice) Type() string   { return strings.Join(c.options, "|") }

func (c *choice) Set(text string) error {
	if !slices.Contains(c.options, text) {
		return errors.New("expected " + strings.Join(c.options, " or "))
	}
	c.value = text
	return nil
}

func newChoice(options ...string) choice { return choice{options[0], options} }

// nodeFlags say whom the manifests are read for.
type nodeFlags struct {
	node         string
	labels, vars pairs
	strict       bool
}

func (f *nodeFlags) register(command *cobra.Command) {
	f.labels = pairs{form: "KEY=VALUE", once: true}
	command.Flags().StringVar(&f.node, "node", "", "the node's `NAME`, for metadata.nodes and NODE_NAME (default: the host name)")
	command.Flags().Var(&f.labels, "label", "a label of the node, for metadata.nodeLabels; repeatable")
	command.Flags().BoolVar(&f.strict, "strict", false, "make every warning about the manifests an error")
	f.registerVars(command)
}

func (f *nodeFlags) registerVars(command *cobra.Command) {
	f.vars = pairs{form: "NAME=VALUE", validKey: v1.IsVariableName}
	command.Flags().Var(&f.vars, "var", "a template variable, which wins over all others; repeatable")
}

func (f *nodeFlags) manifests(paths []string) (m controller.Manifests, err error) {
	m = controller.Manifests{Paths: paths, Node: v1.Node{Name: f.node, Labels: f.labels.values}, Vars: f.vars.values, Strict: f.strict}
	if m.Node.Name == "" {
		m.Node.Name, err = os.Hostname()
	}
	if !isPlainText(m.Node.Name) {
		return m, usagef("the node's name %q has control characters; give another with --node", m.Node.Name)
	}
	for key, value := range m.Node.Labels {
		if !isPlainText(key + value) {
			return m, usagef("--label %q has control characters", key+"="+value)
		}
	}
	return m, err
}

func isPlainText(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, unicode.IsControl)
}

// sysrootFlag says which sysroot to work on.
type sysrootFlag struct{ path string }

func (f *sysrootFlag) register(command *cobra.Command) {
	command.Flags().StringVar(&f.path, "sysroot", "", "the sysroot's `DIR` (default: / on a booted OSTree system; required elsewhere)")
	_ = command.MarkFlagDirname("sysroot") // the flag is there
}

func (f *sysrootFlag) resolve() (string, error) {
	switch {
	case f.path == "" && sysroot.HostIsBooted():
		return "/", nil
	case f.path == "":
		return "", usagef("this machine has not booted an OSTree deployment, so say which folder to work on with --sysroot DIR")
	}
	path, err := filepath.Abs(f.path)
	if resolved, linkErr := filepath.EvalSymlinks(path); linkErr == nil {
		path = resolved
	}
	if info, statErr := os.Stat(path); statErr == nil && !info.IsDir() {
		return "", fmt.Errorf("the sysroot %s is not a folder", f.path)
	}
	// The running system's /boot is mounted there, and need not be under /sysroot.
	if path == "/sysroot" && sysroot.HostIsBooted() {
		path = "/"
	}
	return path, err
}

// again returns what a suggested command needs to work on the same sysroot.
func (f *sysrootFlag) again() string {
	if f.path == "" {
		return ""
	}
	return " --sysroot " + shellWord(f.path)
}

// shellWord quotes a path for a command that is to be pasted into a shell.
func shellWord(path string) string {
	if quoted, err := syntax.Quote(path, syntax.LangBash); err == nil {
		return quoted
	}
	return path
}

// resolveForWriting may start the program again, in a mount namespace of its own.
func (f *sysrootFlag) resolveForWriting() (string, error) {
	path, err := f.resolve()
	if err == nil && path == "/" && sysroot.HostIsBooted() && os.Geteuid() == 0 {
		err = subprocess.MakeWritable("/sysroot", "/boot")
	}
	return path, err
}

// needArgs checks the number of arguments, which have the given names. One that ends in "..." repeats.
func needArgs(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) < len(names) {
			return usagef("missing %s", strings.TrimSuffix(strings.Join(names[len(args):], " and "), "..."))
		}
		if len(args) > len(names) && !strings.HasSuffix(names[len(names)-1], "...") {
			return usagef("unexpected argument %q", args[len(names)])
		}
		return nil
	}
}
