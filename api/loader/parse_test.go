package loader

import (
	"os"
	"path/filepath"
	"testing"

	v1 "reconcile/api/v1"
)

// Any text gives valid resources, or errors that have a place.
func FuzzParse(f *testing.F) {
	examples, _ := filepath.Glob("../../manifests/*/*.yaml")
	for _, path := range examples {
		text, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(string(text))
	}
	f.Add("kind: Overlay\nmetadata: &a {<<: *a, name: !!binary x}\nspec: {files: [*a, {mode: 0o9, content: ~}]}\n--- # c\n")
	f.Fuzz(func(t *testing.T, text string) {
		p := parse("m.yaml", text)
		for _, err := range p.errors {
			if err.File != "m.yaml" || err.Line < 1 {
				t.Fatalf("the error has no place: %v", err)
			}
		}
		for _, resource := range p.resources {
			if problems := v1.Validate(resource); len(problems) > 0 {
				t.Fatalf("%s was let through: %v", resource.Head().ID(), problems)
			}
		}
	})
}
