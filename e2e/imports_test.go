package e2e

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestImportsPointOneWay(t *testing.T) {
	t.Parallel()
	layers := []string{"api", "internal", "reconcilers", "controller", "cmd", "e2e"}
	layerOf := func(path string) int { return slices.Index(layers, strings.Split(path, "/")[1]) }
	listing := (&machine{t: t, dir: checkout}).run("go", "list", "-f", `{{range .Imports}}{{$.ImportPath}} {{.}}{{"\n"}}{{end}}`, "./...")
	for line := range strings.Lines(listing) {
		from, to, _ := strings.Cut(strings.TrimSpace(line), " ")
		isOurs := strings.HasPrefix(to, "reconcile/")
		isKind := func(path string) bool { return strings.HasPrefix(path, "reconcile/reconcilers/") }
		isEngine := regexp.MustCompile(`^reconcile/internal/(policy|ostree|boot|source|config|packages|sys)\b`).MatchString
		for rule, broken := range map[string]bool{
			"imports point from cmd to internal, and api imports none of them": isOurs && layerOf(to) > layerOf(from),
			"the engines know no YAML":      isEngine(from) && (strings.Contains(to, "yaml") || to == "reconcile/api/v1" || to == "reconcile/api/loader"),
			"no kind knows another":         isKind(to) && strings.HasPrefix(from, "reconcile/reconcilers"),
			"one package reads RPM headers": strings.Contains(to, "go-rpmutils") && from != "reconcile/internal/packages/rpm",
		} {
			if broken {
				t.Errorf("%s imports %s, but %s", from, to, rule)
			}
		}
	}
	if !strings.Contains(listing, "reconcile/controller reconcile/reconcilers\n") {
		t.Errorf("the imports were not listed:\n%s", listing)
	}
}
