package shellvars

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const sample = `# a comment
A=plain\ text B='single $A'
export C="double $A \$A \"q\"" D=${A}x$KNOWN
E=${MISSING:-fallback}; : ${F:=assigned}
G="two
lines" H=$((2 + 3)) I=${A%% *}
J="${J:-{\"k\": 'v'\}}" K=${K:-a\ b'$c'"\$d"~} L="${L:-a\ b\\c${M:-\$'x'}}" N=${B#*\ }
Q='[::1]' R="$Q:80" S=${R#"$Q"} T=${R#"*"} U="${R%':'*}"
O=old; export O=new P=$O
V= W=foobar; X="${V:=foo} ${W#$V} ${W#"$V"}"
Y='p?q=1'; Y=${Y#"${Y%%"?"*}"}${Y%${Y#*"?"}}
`

func TestReadsWhatTheShellWould(t *testing.T) {
	path, known := filepath.Join(t.TempDir(), "vars"), map[string]string{"KNOWN": "k"}
	if err := os.WriteFile(path, []byte(sample), 0o644); err != nil {
		t.Fatal(err)
	}
	read, err1 := Read(path, known, nil)
	run, err2 := Exec(t.Context(), path, known, nil)
	if err := errors.Join(err1, err2); err != nil || len(read) != 24 || !maps.Equal(read, run) {
		t.Errorf("read %q, but the shell has %q: %v", read, run, err)
	}
}

func TestAssignmentsAreFoundWithoutRunning(t *testing.T) {
	path := filepath.Join(t.TempDir(), "vars")
	if err := os.WriteFile(path, []byte("export A=\"$X/$(id $Y)\" Z\nif true; then B=\xe9; fi\n: ${C:=$A}\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	if got, want := fmt.Sprint(Assignments(path)), "[{A [X Y]} {B []} {C [C A]}]"; got != want {
		t.Errorf("got %s, not %s", got, want)
	}
}

func TestCommandsAreNotRun(t *testing.T) {
	for _, text := range []string{"A=$(id)", "A=`id`", "A=${B:-$(id)}", "id", ". ./other", "A=1 >file", "if true; then A=1; fi", "A=1 id", `A="${A:-'$B'}"`} {
		if _, err := Parse("vars", "\n"+text, nil, nil); !errors.Is(err, ErrNeedsExec) || !strings.HasPrefix(err.Error(), "vars:2: ") {
			t.Errorf("%s gave %v", text, err)
		}
	}
}

func TestAnUndefinedNameInAPatternIsAnError(t *testing.T) {
	if _, err := Parse("vars", `A=a; B=${A#"$C"}`, nil, nil); err == nil || !strings.Contains(err.Error(), "$C is not defined") {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Add("A=x\n" + strings.Repeat("A=$A$A\n", 40))
	f.Fuzz(func(t *testing.T, text string) {
		values, err := Parse("vars", text, map[string]string{"KNOWN": "k"}, nil)
		if err != nil && !strings.HasPrefix(err.Error(), "vars:") {
			t.Fatalf("the error names no place: %v", err)
		}
		for name, value := range values {
			if len(value) > maxValueSize {
				t.Fatalf("%s has %d bytes", name, len(value))
			}
		}
	})
}
