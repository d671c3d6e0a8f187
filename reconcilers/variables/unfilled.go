package variables

import (
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/template"
	"reconcile/internal/pass"
)

// filled lists the fields whose kinds fill in their placeholders.
var filled = map[v1.Kind][]string{
	v1.KindDeployment: {"spec.kernelArgs", "spec.healthChecks.command"},
	v1.KindOverlay:    {"spec.files.path", "spec.files.content", "spec.files.symlink", "spec.files.owner"},
	v1.KindOwnership:  {"spec.entries.path", "spec.entries.owner"},
}

var subscript = regexp.MustCompile(`\[[^]]*\]`)

// checkUnfilled keeps a placeholder in any other field from passing as plain text.
func checkUnfilled(d *pass.Desired, resource v1.Resource) {
	head := resource.Head()
	for _, found := range placeholdersIn(reflect.ValueOf(resource).Elem().FieldByName("Spec")) {
		field := "spec" + found.field
		switch isVariable := pass.IsVariable(d, found.name); {
		case slices.Contains(filled[head.Kind], subscript.ReplaceAllString(field, "")):
		case head.Kind == v1.KindVariables && strings.HasPrefix(field, "spec.values"):
			if isVariable {
				pass.Warn(d, head.ID(), head.At(field).String(), "a value is inserted as it is, so <[%s]> in it is not filled in; a file in `files` can use $%[1]s", found.name)
			}
		case isVariable:
			d.FailAt(resource, field, fmt.Errorf("<[%s]> is not filled in in %s; write the value, in a document for each sort of node", found.name, field))
		default:
			pass.Warn(d, head.ID(), head.At(field).String(), "<[%s]> is not filled in in %s", found.name, field)
		}
	}
}

// placeholder is a name with the field that refers to it, such as ".files[0].source".
type placeholder struct{ field, name string }

func placeholdersIn(value reflect.Value) (all []placeholder) {
	add := func(below reflect.Value, step func() string) {
		for _, found := range placeholdersIn(below) {
			all = append(all, placeholder{step() + found.field, found.name})
		}
	}
	switch value.Kind() {
	case reflect.String:
		for _, name := range template.Names([]byte(value.String())) {
			all = append(all, placeholder{name: name})
		}
	case reflect.Pointer:
		return placeholdersIn(value.Elem())
	case reflect.Slice:
		for i := range value.Len() {
			add(value.Index(i), func() string { return fmt.Sprintf("[%d]", i) })
		}
	case reflect.Map:
		for key, element := range value.Seq2() {
			add(element, func() string { return "[" + key.String() + "]" })
		}
		slices.SortStableFunc(all, func(a, b placeholder) int { return strings.Compare(a.field, b.field) })
	case reflect.Struct:
		for i := range value.NumField() {
			add(value.Field(i), func() string {
				name, _, _ := strings.Cut(value.Type().Field(i).Tag.Get("json"), ",")
				return "." + name
			})
		}
	}
	return all
}
