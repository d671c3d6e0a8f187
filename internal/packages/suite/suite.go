// Package suite builds a root filesystem from RPM repositories, as a yumbootstrap suite describes it.
package suite

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"reconcile/api/textfile"
	"reconcile/internal/ostree/object"
	"reconcile/internal/source/keys"
	"reconcile/internal/sys/glob"
)

// Suite is a recipe with all that it names read in.
type Suite struct {
	ID            string // what ${suite} stands for
	File          string // where it was written; relative paths start at its folder
	Name, Release string
	Keyring       keys.Keyring
	Install       []string // packages, and groups with their @
	Exclude       []string
	Repositories  map[string]string
	Set           map[string]string // variables
	Pass          []string          // globs for the variables to pass through
	Scripts       []Script
}

// Script is a command that runs after the installation.
type Script struct {
	Label   string
	Command []string // its first word is an absolute path, or a name to look up in PATH
}

// New returns an empty suite.
func New(id, file string) *Suite {
	return &Suite{ID: id, File: file, Repositories: map[string]string{}, Set: map[string]string{}}
}

// AddPackageList adds the items of a package list file.
func (s *Suite) AddPackageList(path string) error {
	text, err := textfile.Read(path)
	for _, line := range textfile.Lines(text, "#") {
		if itemErr := s.AddItem(line.Text); itemErr != nil {
			err = errors.Join(err, fmt.Errorf("%s:%d: %w", path, line.Number, itemErr))
		}
	}
	return err
}

var trailingComment = regexp.MustCompile(`\s+#.*`)

// AddItem adds a package, a path, a capability, an @group or an -exclusion.
func (s *Suite) AddItem(item string) error {
	item = strings.Join(strings.Fields(trailingComment.ReplaceAllString(item, "")), " ")
	name := strings.TrimSpace(strings.TrimLeft(item, "-@"))
	switch {
	case name == "":
		return fmt.Errorf("%q names no package or group", item)
	case item[0] == '-':
		s.Exclude = append(s.Exclude, name)
	case item[0] == '@':
		s.Install = append(s.Install, "@"+name)
	default:
		s.Install = append(s.Install, item)
	}
	return nil
}

var (
	repositoryID  = regexp.MustCompile(`^[\w.:-]+$`)
	repositoryURL = regexp.MustCompile(`^(https?|ftp|file)://[^\s\pC]+$`)
	variableGlob  = regexp.MustCompile(`^[\w*]+$`)
	variableName  = regexp.MustCompile(`^[\w.-]+$`)
)

// AddRepository adds a repository, unless there is one of that id.
func (s *Suite) AddRepository(id, url string) error {
	switch _, taken := s.Repositories[id]; {
	case !repositoryID.MatchString(id) || id == "main":
		return fmt.Errorf("%q cannot be the id of a repository", id)
	case !repositoryURL.MatchString(url):
		return fmt.Errorf("the repository %s needs one URL that starts with https://, http://, ftp:// or file://", id)
	case !taken:
		s.Repositories[id] = url
	}
	return nil
}

// AddEnvironment adds "NAME=value", or a name or glob to pass through. The first value of a name counts.
func (s *Suite) AddEnvironment(line string) error {
	name, value, assigns := strings.Cut(line, "=")
	name = strings.TrimSpace(name)
	switch _, taken := s.Set[name]; {
	case !assigns && variableGlob.MatchString(name):
		s.Pass = append(s.Pass, name)
	case !assigns || !variableName.MatchString(name):
		return errors.New("expected NAME = value, or a name or glob such as LC_* to pass through")
	case !taken:
		s.Set[name] = strings.TrimSpace(value)
	}
	return nil
}

// AddScript adds a script. One that is optional is left out if its file is missing.
func (s *Suite) AddScript(label string, command []string, optional bool) error {
	if len(command) == 0 || command[0] == "" {
		return fmt.Errorf("the script %s has no command", label)
	}
	script := Script{label, slices.Clone(command)}
	if strings.Contains(command[0], "/") {
		script.Command[0] = s.resolve(command[0])
		switch info, err := os.Stat(script.Command[0]); {
		case optional && errors.Is(err, fs.ErrNotExist):
			return nil
		case script.builtIn() != nil:
		case err != nil:
			return err
		case !info.Mode().IsRegular() || info.Mode()&0o111 == 0:
			return fmt.Errorf("%s cannot be run; make it executable with chmod +x", script.Command[0])
		}
	}
	s.Scripts = append(s.Scripts, script)
	return nil
}

func (s *Suite) resolve(name string) string {
	if !filepath.IsAbs(name) {
		name = filepath.Join(filepath.Dir(s.File), name)
	}
	if abs, err := filepath.Abs(name); err == nil {
		return abs
	}
	return name
}

// Labels returns the scripts' labels, each once, sorted.
func (s *Suite) Labels() []string {
	var labels []string
	for _, script := range s.Scripts {
		labels = append(labels, script.Label)
	}
	return slices.Compact(slices.Sorted(slices.Values(labels)))
}

// SelectScripts keeps the scripts whose labels are in only, unless that is empty, and not in skip.
func (s *Suite) SelectScripts(only, skip []string) error {
	for _, label := range slices.Concat(only, skip) {
		if !slices.Contains(s.Labels(), label) {
			return fmt.Errorf("the suite has no script labelled %q; its labels are %q", label, s.Labels())
		}
	}
	s.Scripts = slices.DeleteFunc(s.Scripts, func(script Script) bool {
		return len(only) > 0 && !slices.Contains(only, script.Label) || slices.Contains(skip, script.Label)
	})
	return nil
}

// declaredVariables returns the variables that the suite sets or passes through.
func (s *Suite) declaredVariables() map[string]string {
	variables := passThrough(s.Pass)
	maps.Copy(variables, s.Set)
	return variables
}

func passThrough(globs []string) map[string]string {
	variables := map[string]string{}
	for _, pair := range os.Environ() {
		name, value, _ := strings.Cut(pair, "=")
		if glob.MatchAny(globs, name) {
			variables[name] = value
		}
	}
	return variables
}

// Inputs digests all that decides the result beside the repositories' content. It does not depend
// on where the suite's files are.
func (s *Suite) Inputs() (object.Checksum, error) {
	hash := sha256.New()
	fmt.Fprintf(hash, "%q %q %q %x %q %q %q %q\n", s.ID, s.Name, s.Release, s.Keyring.Packets, s.Install, s.Exclude, s.Repositories, s.declaredVariables())
	for _, script := range s.Scripts {
		var content []byte
		if filepath.IsAbs(script.Command[0]) && script.builtIn() == nil {
			var err error
			if content, err = os.ReadFile(script.Command[0]); err != nil {
				return object.Checksum{}, err
			}
		}
		fmt.Fprintf(hash, "%q %q %q %s\n", script.Label, filepath.Base(script.Command[0]), script.Command[1:], object.Sum(content))
	}
	return object.SumOf(hash), nil
}

// Check says what a suite lacks to be installed.
func (s *Suite) Check() error {
	var lacking []string
	for what, missing := range map[string]bool{"name": s.Name == "", "release": s.Release == "", "repository": len(s.Repositories) == 0, "package": len(s.Install) == 0} {
		if missing {
			lacking = append(lacking, what)
		}
	}
	if slices.Sort(lacking); len(lacking) > 0 {
		return fmt.Errorf("%s: the suite has no %s", s.File, strings.Join(lacking, " and no "))
	}
	return nil
}
