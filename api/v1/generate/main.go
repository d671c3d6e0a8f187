// Command generate writes the JSON Schema and the manifest reference from the kinds' Go types and
// comments. It runs in api/v1.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/invopop/jsonschema"

	v1 "reconcile/api/v1"
)

func main() {
	outputs, err := generate()
	for path, text := range outputs {
		err = errors.Join(err, os.WriteFile(path, []byte(text), 0o644))
	}
	if err != nil {
		log.Fatal(err)
	}
}

// generate returns the text of each generated file, by its path.
func generate() (map[string]string, error) {
	reflector := &jsonschema.Reflector{Anonymous: true, Mapper: scalar}
	if err := reflector.AddGoComments("reconcile/api/v1", ".", jsonschema.WithFullComment()); err != nil {
		return nil, err
	}
	root := &jsonschema.Schema{
		Version: jsonschema.Version, Title: "A manifest of reconcile", Type: "object", Definitions: jsonschema.Definitions{},
		Required: []string{"apiVersion", "kind", "metadata"}, Properties: jsonschema.NewProperties(),
	}
	kinds := &jsonschema.Schema{}
	root.Properties.Set("kind", kinds)
	for _, resource := range v1.Kinds() {
		kind := string(resource.KindName())
		for name, definition := range reflector.Reflect(resource).Definitions {
			root.Definitions[name] = definition
		}
		for field, value := range map[string]string{"apiVersion": v1.APIVersion, "kind": kind} {
			root.Definitions[kind].Properties.Value(field).Const = value
		}
		isKind := &jsonschema.Schema{Properties: jsonschema.NewProperties(), Required: []string{"kind"}}
		isKind.Properties.Set("kind", &jsonschema.Schema{Const: kind})
		root.AllOf, kinds.Enum = append(root.AllOf, &jsonschema.Schema{If: isKind, Then: &jsonschema.Schema{Ref: "#/$defs/" + kind}}), append(kinds.Enum, kind)
	}
	schema, err := json.MarshalIndent(root, "", "  ")
	return map[string]string{"schema.json": string(schema) + "\n", "../../docs/manifests.md": reference(root.Definitions)}, err
}

// scalar describes the types that YAML may spell in more ways than their Go type says.
func scalar(t reflect.Type) *jsonschema.Schema {
	anyOf := func(types ...string) (alternatives []*jsonschema.Schema) {
		for _, name := range types {
			alternatives = append(alternatives, &jsonschema.Schema{Type: name})
		}
		return alternatives
	}
	switch t {
	case reflect.TypeFor[v1.Mode]():
		return &jsonschema.Schema{Title: "mode", AnyOf: anyOf("string", "integer")}
	case reflect.TypeFor[v1.Duration]():
		return &jsonschema.Schema{Title: "duration", Type: "string"}
	case reflect.TypeFor[v1.Path]():
		return &jsonschema.Schema{Title: "path", Type: "string"}
	case reflect.TypeFor[v1.Verify]():
		return &jsonschema.Schema{Title: "text", Const: v1.VerifyNone}
	case reflect.TypeFor[string]():
		return &jsonschema.Schema{Title: "text", AnyOf: anyOf("string", "number", "boolean")} // it is kept as typed
	}
	return nil
}

const introduction = `# Manifest reference

<!-- Generated from api/v1 by "make generate". -->

A manifest is a YAML document. A file may hold several, and a folder is searched for ` + "`*.yaml` and `*.yml`" + `,
except for dot files, dot folders, and whatever a manifest names as content. Symlinks are followed. Among the
manifests, a relative one that leads nowhere is an error, unless it is named like some other file, such as notes.md.
Unknown fields are errors. Text is kept as it is typed, so ` + "`8.10`, `0644` and `no`" + ` need no quotes.
A relative path starts at the manifest's own folder. ` + "`reconcile schema`" + ` prints all this as a JSON Schema.
Fields in bold are required.

## Every document
`

func reference(definitions jsonschema.Definitions) string {
	var out strings.Builder
	out.WriteString(introduction + tableHead)
	out.WriteString("| **`apiVersion`** | text | Always `" + v1.APIVersion + "`. |\n| **`kind`** | text | One of the kinds below. |\n")
	rows(&out, definitions, "metadata.", definitions["Metadata"])
	for _, resource := range v1.Kinds() {
		kind := string(resource.KindName())
		fmt.Fprintf(&out, "\n## %s\n\n%s\n%s", kind, definitions[kind].Description, tableHead)
		rows(&out, definitions, "spec.", definitions[kind+"Spec"])
	}
	return out.String()
}

const tableHead = "\n| field | type | meaning |\n|---|---|---|\n"

func rows(out *strings.Builder, definitions jsonschema.Definitions, prefix string, parent *jsonschema.Schema) {
	for pair := parent.Properties.Oldest(); pair != nil; pair = pair.Next() {
		field, name := pair.Value, "`"+prefix+pair.Key+"`"
		if slices.Contains(parent.Required, pair.Key) {
			name = "**" + name + "**"
		}
		fmt.Fprintf(out, "| %s | %s | %s |\n", name, typeName(field), strings.ReplaceAll(field.Description, "\n", " "))
		below := prefix + pair.Key + "."
		if field.Items != nil {
			field, below = field.Items, prefix+pair.Key+"[]."
		}
		if nested := definitions[strings.TrimPrefix(field.Ref, "#/$defs/")]; nested != nil {
			rows(out, definitions, below, nested)
		}
	}
}

func typeName(s *jsonschema.Schema) string {
	switch {
	case s.Title != "":
		return s.Title
	case s.Items != nil:
		return "list of " + typeName(s.Items)
	case s.Ref != "" || s.Type == "object":
		return "mapping"
	}
	return s.Type
}
