package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

// TestScripts runs the scripts in testdata, one folder a feature. Each starts in a machine's folder,
// with the manifests of newMachine. Beside testscript's own commands there are:
//
//	need THING...           skip without these; see need
//	tree DIR VERSION        make an ordinary root filesystem
//	shaped DIR VERSION      make one in OSTree's shape
//	declare KIND NAME SPEC  write a manifest; undeclare KIND NAME removes it
//	apply, plan [FLAG...]   run a pass, check its promises, and set $NEW and $OLD to the first two deployments
//	refuse PATTERN          apply must fail with this message, and leave the menu as it was
//	exits CODE COMMAND...   run a command that must end with this code
//	put FILE TEXT           write a file; TEXT has Go's escapes
//	holds FILE TEXT         the file must have exactly this text
//	is PATH 'MODE UID:GID'  the path must have this mode and owner
//	sh SCRIPT               run a shell script, in which an unset variable is an error; see passedVariables
//	remember DIR, untouched DIR   nothing below DIR may be written between the two
//	mount DIR ARG...        mount a filesystem until the script ends
//	generations N           the menu must have N entries
//	rpms                    set $RPMS to a folder of test packages; see rpmFixtures
func TestScripts(t *testing.T) {
	features, _ := filepath.Glob("testdata/*/*.txtar")
	seen := map[string]bool{}
	for _, script := range features {
		if dir := filepath.Dir(script); !seen[dir] {
			seen[dir] = true
			t.Run(filepath.Base(dir), func(t *testing.T) {
				t.Parallel()
				testscript.Run(t, testscript.Params{Dir: dir, Setup: setUpScript, Cmds: scriptCommands(), RequireExplicitExec: true})
			})
		}
	}
}

// script is the state of one script.
type script struct {
	*machine
	test       testing.TB
	ts         *testscript.TestScript
	negated    bool
	remembered map[string]map[string]string
}

type scriptKey struct{}

func setUpScript(env *testscript.Env) error {
	test := env.T().(testing.TB)
	s := &script{machine: machineIn(test, env.WorkDir), test: test, remembered: map[string]map[string]string{}}
	env.Values[scriptKey{}] = s
	for _, pair := range os.Environ() {
		if strings.HasPrefix(pair, "OSTREE_") || strings.HasPrefix(pair, "GIT_") || strings.HasPrefix(pair, "LC_") {
			env.Vars = append(env.Vars, pair)
		}
	}
	env.Vars = append(env.Vars, append(s.env, "VAR="+s.path(varDir), "CHECKOUT="+checkout, "PACKAGES="+unpacked(""))...)
	return nil
}

// passedVariables are those that a script may set for the commands of this file.
var passedVariables = []string{
	"NEW", "OLD", "VAR", "RPMS", "CHECKOUT", "PACKAGES", "GNUPGHOME", "SOURCE_DATE_EPOCH", "SITE_SECRET", "SITE_NAME",
	"BOOTED", "FIRST", "SECOND", "THIRD",
}

func (s *script) show(r result) {
	fmt.Fprint(s.ts.Stdout(), r.stdout)
	fmt.Fprint(s.ts.Stderr(), r.stderr)
	if (r.code != 0) != s.negated {
		s.ts.Fatalf("unexpected exit status %d", r.code)
	}
}

func (s *script) noteGenerations() {
	if r := s.try("reconcile", "status", "--sysroot", "sr"); r.code != 0 {
		return
	}
	for i, name := range []string{"NEW", "OLD"}[:min(2, len(s.status().Deployments))] {
		s.ts.Setenv(name, s.generation(i))
	}
}

func (s *script) unescape(text string) string {
	unquoted, err := strconv.Unquote(`"` + strings.ReplaceAll(text, `"`, `\"`) + `"`)
	s.check(err)
	return unquoted
}

func scriptCommands() map[string]func(*testscript.TestScript, bool, []string) {
	commands := map[string]func(*testscript.TestScript, bool, []string){}
	for name, run := range map[string]func(*script, []string){
		"need":      func(s *script, args []string) { need(s.test, args...) },
		"tree":      func(s *script, args []string) { s.tree(args[0], args[1]) },
		"shaped":    func(s *script, args []string) { s.shapedTree(args[0], args[1]) },
		"declare":   func(s *script, args []string) { s.declare(args[0], args[1], strings.Join(args[2:], " ")) },
		"undeclare": func(s *script, args []string) { s.undeclare(args[0], args[1]) },
		"plan":      func(s *script, args []string) { s.show(s.plan(args...)) },
		"refuse":    func(s *script, args []string) { s.refuse(args[0], args[1:]...) },
		"put":       func(s *script, args []string) { s.write(args[0], s.unescape(args[1])) },
		"holds":     func(s *script, args []string) { s.holds(args[0], s.unescape(args[1])) },
		"remember":  func(s *script, args []string) { s.remembered[args[0]] = s.snapshot(args[0]) },
		"untouched": func(s *script, args []string) { s.unchanged(args[0], s.remembered[args[0]], "something") },
		"mount":     func(s *script, args []string) { s.mount(s.test, args[0], args[1:]...) },
		"rpms":      func(s *script, _ []string) { s.ts.Setenv("RPMS", rpmFixtures(s.test)) },
		"apply": func(s *script, args []string) {
			s.show(s.tryApply(args...))
			s.noteGenerations()
		},
		"sh": func(s *script, args []string) {
			s.show(s.try("sh", "-euc", args[0]))
			s.noteGenerations()
		},
		"exits": func(s *script, args []string) {
			r := s.try(args[1:]...)
			if s.negated = r.code != 0; strconv.Itoa(r.code) != args[0] {
				s.ts.Fatalf("%v", r)
			}
			s.show(r)
			s.noteGenerations()
		},
		"is": func(s *script, args []string) {
			if got := s.sh(`stat -c '%a %u:%g' "$1"`, args[0]); got != args[1] {
				s.ts.Fatalf("%s is %s, not %s", args[0], got, args[1])
			}
		},
		"generations": func(s *script, args []string) {
			if got := s.status().Deployments; strconv.Itoa(len(got)) != args[0] {
				s.ts.Fatalf("the menu is %v", got)
			}
		},
	} {
		commands[name] = func(ts *testscript.TestScript, negated bool, args []string) {
			s := ts.Value(scriptKey{}).(*script)
			s.t, s.ts, s.negated, s.env = ts, ts, negated, s.env[:2]
			if negated && name != "apply" && name != "plan" && name != "sh" {
				ts.Fatalf("%s cannot be negated", name)
			}
			for _, variable := range passedVariables {
				if value := ts.Getenv(variable); value != "" {
					s.env = append(s.env, variable+"="+value)
				}
			}
			run(s, args)
		}
	}
	return commands
}
