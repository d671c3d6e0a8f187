// Package shellvars reads variables from files written for a POSIX shell.
package shellvars

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"mvdan.cc/sh/v3/expand"
	"mvdan.cc/sh/v3/syntax"

	"reconcile/api/textfile"
	"reconcile/internal/sys/subprocess"
)

// ErrNeedsExec says that a file cannot be understood without running it.
var ErrNeedsExec = errors.New("this runs a command")

// UndefinedError says that a file uses a name that has no value.
type UndefinedError struct {
	Name string
	Line uint
}

func (e *UndefinedError) Error() string {
	if len(e.Name) == 1 && strings.ContainsAny(e.Name, "$!?#@*-0123456789") {
		return fmt.Sprintf("$%s has no value here; if it is meant as text, put the value in single quotes", e.Name)
	}
	return fmt.Sprintf("$%s is not defined; define it first, or write ${%[1]s:-} for an empty value", e.Name)
}

// maxValueSize keeps a few lines that double a value from filling the memory.
const maxValueSize = 1 << 20

// Read returns the variables that a file sets, without running anything. The file's references see
// known; fixed names keep their values there whatever the file assigns. No error quotes a value.
func Read(path string, known, fixed map[string]string) (map[string]string, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text, known, fixed)
}

// Parse is Read for the text of a file.
func Parse(path, text string, known, fixed map[string]string) (map[string]string, error) {
	file, err := syntax.NewParser(syntax.Variant(syntax.LangPOSIX)).Parse(strings.NewReader(text), path)
	if err != nil {
		return nil, err
	}
	env := environment{set: map[string]string{}, known: known, fixed: fixed}
	for _, statement := range file.Stmts {
		if err := env.run(statement); err != nil {
			if undefined := new(UndefinedError); errors.As(err, &undefined) {
				undefined.Line = statement.Pos().Line()
			}
			return nil, fmt.Errorf("%s:%d: %w", path, statement.Pos().Line(), err)
		}
	}
	return env.set, nil
}

type environment struct{ set, known, fixed map[string]string }

func (e environment) Get(name string) expand.Variable {
	for _, values := range []map[string]string{e.fixed, e.set, e.known} {
		if value, found := values[name]; found {
			return expand.Variable{Set: true, Kind: expand.String, Str: value}
		}
	}
	return expand.Variable{}
}

func (environment) Each(func(string, expand.Variable) bool) {}

func (e environment) Set(name string, v expand.Variable) error {
	if len(v.Str) > maxValueSize {
		return fmt.Errorf("the value of %s is larger than %d MiB", name, maxValueSize>>20)
	}
	e.set[name] = v.Str
	return nil
}

func (e environment) run(statement *syntax.Stmt) error {
	call, isCall := statement.Cmd.(*syntax.CallExpr)
	if !isCall || len(statement.Redirs) > 0 || statement.Background || statement.Negated {
		return ErrNeedsExec
	}
	for _, assignment := range call.Assigns {
		value, err := e.expand(assignment.Value)
		if err == nil {
			err = e.Set(assignment.Name.Value, expand.Variable{Str: value})
		}
		if err != nil {
			return err
		}
	}
	if len(call.Args) == 0 {
		return nil
	}
	command := call.Args[0].Lit()
	if command != "export" && command != "readonly" && command != ":" {
		return ErrNeedsExec
	}
	// A shell expands all of a command's words before the command assigns any.
	var words []string
	for _, argument := range call.Args[1:] {
		word, err := e.expand(argument)
		if err != nil {
			return err
		}
		words = append(words, word)
	}
	for _, word := range words {
		if name, value, assigns := strings.Cut(word, "="); assigns && command != ":" {
			if err := e.Set(name, expand.Variable{Str: value}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (e environment) expand(word *syntax.Word) (value string, err error) {
	if word == nil {
		return "", nil
	}
	size := 0
	syntax.Walk(word, func(node syntax.Node) bool {
		switch node := node.(type) {
		case *syntax.CmdSubst:
			err = ErrNeedsExec
		case *syntax.ParamExp:
			if node.Param != nil {
				if size += len(e.Get(node.Param.Value).Str); size > maxValueSize {
					err = fmt.Errorf("a value is larger than %d MiB", maxValueSize>>20)
				}
			}
		}
		return err == nil
	})
	if err != nil {
		return "", err
	}
	x := &expansion{environment: e, patterns: map[string]func() string{}}
	if err := x.quoteLiterals(word, unquoted); err != nil {
		return "", err
	}
	value, err = expand.Literal(x.config(), word)
	err = cmp.Or(err, x.err)
	if unset := new(expand.UnsetParameterError); errors.As(err, unset) {
		return "", &UndefinedError{Name: unset.Node.Param.Value}
	}
	return value, err
}

// Exec is Read for a file that has to be run. It runs with /bin/sh, in the file's folder.
func Exec(ctx context.Context, path string, known, fixed map[string]string) (map[string]string, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, time.Minute, errors.New("it ran for more than a minute"))
	defer cancel()
	given := map[string]string{"PATH": os.Getenv("PATH")}
	maps.Copy(given, known)
	maps.Copy(given, fixed)
	// The values go to a file of their own, so that no error can quote them as the shell's output.
	result, err := os.CreateTemp("", "reconcile-")
	if err != nil {
		return nil, err
	}
	defer result.Close()
	if err := os.Remove(result.Name()); err != nil {
		return nil, err
	}
	cmd := exec.Command("/bin/sh", "-c", `set -a; eval "$(cat)"; /usr/bin/env -0 >&3`, path)
	cmd.Dir, cmd.Stdin, cmd.ExtraFiles = filepath.Dir(path), strings.NewReader(text), []*os.File{result}
	for name, value := range given {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	if _, err := subprocess.Run(ctx, cmd); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	output, err := io.ReadAll(io.NewSectionReader(result, 0, textfile.MaxSize))
	if err == nil && len(output) == 0 {
		err = fmt.Errorf("%s: it exits before its end; a variable file is sourced, so use no exit", path)
	}
	set := map[string]string{}
	for pair := range strings.SplitSeq(string(output), "\x00") {
		name, value, _ := strings.Cut(pair, "=")
		if old, wasGiven := given[name]; !slices.Contains([]string{"", "_", "PWD", "OLDPWD", "SHLVL"}, name) && (!wasGiven || old != value) {
			set[name] = value
		}
	}
	return set, err
}
