package e2e

import (
	"fmt"
	"strings"
	"testing"
)

// capped runs a command with 1 GiB for its data and 20 seconds of processor time.
func capped(args ...string) []string {
	return append([]string{"prlimit", "--data=1073741824", "--cpu=20"}, args...)
}

func TestManifestLimits(t *testing.T) {
	t.Parallel()
	need(t, "prlimit")
	head := "apiVersion: reconcile/v1\nkind: Overlay\nmetadata: {name: a}\n"
	merges := "x0: &x0 {path: /a}\n"
	for i := 1; i < 40; i++ {
		merges += fmt.Sprintf("x%d: &x%[1]d {<<: [*x%d, *x%[2]d, *x%[2]d]}\n", i, i-1)
	}
	for _, c := range []struct{ text, refusal string }{
		{strings.Repeat("#", 5<<20), `larger than the limit of 4 MiB`},
		{head + "spec: " + strings.Repeat("[", 100) + strings.Repeat("]", 100), `:4:\d+: .*nested more than 64 deep`},
		{head + "spec: " + strings.Repeat("[", 400_000), `not valid YAML: .*depth`},
		{head + "spec: [" + strings.Repeat("a,", 1_000_000) + "]", `more than 500000 lines and items`},
		{head + merges + "spec: {files: [*x39]}", `with its aliases expanded`},
		{head + "spec: {files: [&a {path: /a, content: " + strings.Repeat("x", 1<<20) + "}" + strings.Repeat(", *a", 10_000) + "]}", `with its aliases expanded`},
		{strings.Repeat("---\n", 30_000), `more than 20000 documents`},
	} {
		m := machineIn(t, scratchDir(t))
		m.write("m/large.yaml", c.text)
		r := m.try(capped("reconcile", "validate", "m")...)
		if m.matches(r.stderr, c.refusal); r.code != 1 || len(r.stderr) > 20_000 {
			t.Errorf("%s: %.2000v", c.refusal, r)
		}
	}
}

func TestTreeDepthLimit(t *testing.T) {
	t.Parallel()
	m := newMachine(t, "prlimit")
	m.tree("os", "1")
	m.write("os/usr/"+strings.Repeat("d/", 250)+"file", "deep")
	m.apply()
	m.write("os/usr/"+strings.Repeat("d/", 300)+"file", "too deep")
	m.sh(`tar -cf os.tar -C os .`)
	for _, source := range []string{"directory: ../os", "tarball: ../os.tar"} {
		m.declare("Deployment", "os", "{stateroot: edge, source: {"+source+"}}")
		m.matches(m.try(capped(pass("apply")...)...).stderr, "nested more than 256 deep")
		m.judge()
	}
}
