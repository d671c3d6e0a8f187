package glob

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func TestFilesAgreesWithTheShell(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := exec.Command("sh", "-ec", "mkdir d e .f; touch a1 ab b2 '!1' ']1' a- .a1 d/a1 e/b2 .f/a1").Run(); err != nil {
		t.Fatal(err)
	}
	for _, glob := range []string{"*1", "[!a]?", "?[[:digit:]]", "[]a]1", "a[b-]", "*/a1", "[de]/[!a]*", ".a*", "[![:alpha:]]*"} {
		shell := exec.Command("sh", "-c", "echo "+glob)
		shell.Env = append(os.Environ(), "LC_ALL=C")
		want, shellErr := shell.Output()
		got, err := Files(glob)
		if err != nil || shellErr != nil || !slices.Equal(got, strings.Fields(string(want))) {
			t.Errorf("%s gives %q (%v), and the shell %q (%v)", glob, got, err, want, shellErr)
		}
	}
	for _, glob := range []string{"{a,b}*", "@(a|b)1", "{d,e}/*"} {
		if got, err := Files(glob); err == nil {
			t.Errorf("%s gives %q, and no error", glob, got)
		}
	}
}
