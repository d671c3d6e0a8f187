package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"sigs.k8s.io/yaml"

	"reconcile/api/loader"
)

// pages returns the text of the manual, by path.
func pages(m *machine) map[string]string {
	paths, _ := filepath.Glob(filepath.Join(checkout, "docs/*.md"))
	all := map[string]string{}
	for _, path := range append(paths, filepath.Join(checkout, "README.md")) {
		all[path] = m.read(path)
	}
	return all
}

// Each manifest in the manual and the examples passes the loader and the JSON Schema.
func TestShownManifestsAreValid(t *testing.T) {
	t.Parallel()
	m := machineIn(t, scratchDir(t))
	m.write("schema.json", m.run("reconcile", "schema"))
	schema, err := jsonschema.NewCompiler().Compile(m.path("schema.json"))
	m.check(err)
	validate := func(document string) error {
		converted, err := yaml.YAMLToJSON([]byte(document))
		m.check(err)
		return schema.Validate(decode[any](m, string(converted)))
	}
	if validate(manifest("Stateroot", "a", "{kep: 1}")) == nil {
		t.Error("the schema lets an unknown field through")
	}
	shown := map[string]string{}
	for path, text := range pages(m) {
		for _, block := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(text, -1) {
			shown[block[1]] = path
		}
	}
	if len(shown) < 7 {
		t.Errorf("only %d manifests were found", len(shown))
	}
	examples, _ := filepath.Glob(filepath.Join(checkout, "manifests/*/*.yaml"))
	for _, path := range examples {
		shown[m.read(path)] = path
	}
	for text, path := range shown {
		m.write("shown.yaml", text)
		if _, err := loader.Content([]string{m.path("shown.yaml")}); err != nil {
			t.Errorf("%s: %v", path, err)
		}
		for document := range strings.SplitSeq(text, "\n---\n") {
			if err := validate(document); err != nil {
				t.Errorf("%s: %v", path, err)
			}
		}
	}
}

func TestReadmeShowsTheRealPlan(t *testing.T) {
	t.Parallel()
	need(t, "root")
	m := &machine{t: t, dir: checkout}
	_, manifests, _ := strings.Cut(m.read("manifests/quickstart/machine.yaml"), "apiVersion")
	for _, text := range []string{manifests, m.run("reconcile", "plan", "manifests/quickstart", "--node", "node1", "--sysroot", filepath.Join(scratchDir(t), "sr"))} {
		if !strings.Contains(m.read("README.md"), text) {
			t.Errorf("the README lacks:\n%s", text)
		}
	}
}

func TestLinksLeadSomewhere(t *testing.T) {
	t.Parallel()
	m := &machine{t: t, dir: checkout}
	for path, text := range pages(m) {
		if name, _ := filepath.Rel(checkout, path); name != "README.md" && !strings.Contains(m.read("README.md"), "("+name+")") {
			t.Errorf("the README does not list %s", name)
		}
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(text, -1) {
			target := filepath.Join(filepath.Dir(path), link[1])
			if link[1] == "" {
				target = path
			}
			content, _ := os.ReadFile(target)
			heading := regexp.MustCompile(`(?mi)^#+ ` + strings.ReplaceAll(link[2], "-", `\W+`) + `$`)
			if !m.exists(target) || link[2] != "" && !heading.Match(content) {
				t.Errorf("%s: the link %s leads nowhere", path, link[0])
			}
		}
	}
}
