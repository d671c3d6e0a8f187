package e2e

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

// goAPI describes the exported names of a build. A type goes by its exported name, or else by its bare
// one, so that it stays the same when it moves to another package behind an alias.
type goAPI struct {
	promises
	exportedAs map[*types.TypeName]string
}

func loadPublicPackages(t *testing.T, b build) (public []*types.Package) {
	m := &machine{t: t, dir: b.source, env: []string{"CGO_ENABLED=0"}}
	listing := m.run("go", "list", "-trimpath", "-buildvcs=false", "-export", "-deps", "-f", "{{.ImportPath}} {{.Name}} {{.Export}}", "./api/...", "./controller/...", "./reconcilers/...")
	files := map[string]string{}
	reader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for line := range strings.Lines(listing) { // each comes after those that it imports
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 3)
		path, name := fields[0], fields[1]
		files[path] = fields[2]
		if name != "main" && regexp.MustCompile(`^reconcile/(api|controller|reconcilers)\b`).MatchString(path) {
			loaded, err := reader.Import(path)
			m.check(err)
			public = append(public, loaded)
		}
	}
	return public
}

func goNames(t *testing.T, b build) promises {
	api := goAPI{promises{}, map[*types.TypeName]string{}}
	var exported []types.Object
	for _, p := range loadPublicPackages(t, b) {
		for _, name := range p.Scope().Names() {
			if object := p.Scope().Lookup(name); object.Exported() {
				exported = append(exported, object)
			}
		}
	}
	for _, object := range exported {
		_, isType := object.(*types.TypeName)
		if named, isNamed := types.Unalias(object.Type()).(*types.Named); isType && isNamed {
			api.exportedAs[named.Obj()] = object.Pkg().Name() + "." + object.Name()
		}
	}
	for _, object := range exported {
		name := strings.TrimPrefix(object.Pkg().Path(), "reconcile/") + "." + object.Name()
		switch object := object.(type) {
		case *types.TypeName:
			api.addType(name, object.Type())
			api.addKeys(name, object.Type(), 0)
		case *types.Const:
			api.add("const %s %s = %s", name, api.spell(object.Type()), object.Val().ExactString())
		default:
			api.add("%s %s", name, api.spell(object.Type()))
		}
	}
	return api.promises
}

func (api goAPI) addType(name string, t types.Type) {
	if _, isStruct := t.Underlying().(*types.Struct); isStruct {
		api.add("type %s struct", name)
		api.addFields(name, t, t)
	} else {
		api.add("type %s %s", name, api.spell(t.Underlying()))
	}
	if types.Comparable(t) {
		api.add("%s is comparable", name)
	}
	for receiver, t := range map[string]types.Type{name: t, "*" + name: types.NewPointer(t)} {
		for method := range types.NewMethodSet(t).Methods() {
			if method.Obj().Exported() {
				api.add("method %s.%s %s", receiver, method.Obj().Name(), api.spell(method.Type()))
			}
		}
	}
}

// addFields adds those fields of a struct, and of what it embeds, that can be selected from outer.
func (api goAPI) addFields(name string, outer, t types.Type) {
	if pointer, isPointer := t.(*types.Pointer); isPointer {
		t = pointer.Elem()
	}
	fields, isStruct := t.Underlying().(*types.Struct)
	if !isStruct {
		return
	}
	for field := range fields.Fields() {
		if found, _, _ := types.LookupFieldOrMethod(outer, true, nil, field.Name()); found == field {
			api.add("field %s.%s %s", name, field.Name(), api.spell(field.Type()))
		}
		if field.Embedded() {
			api.addFields(name, outer, field.Type())
		}
	}
}

// addKeys adds the JSON keys of a type, down through the types of its fields, exported by name or not.
func (api goAPI) addKeys(path string, t types.Type, depth int) {
	switch t := t.Underlying().(type) {
	case interface{ Elem() types.Type }:
		api.addKeys(path, t.Elem(), depth)
	case *types.Struct:
		for i := range t.NumFields() {
			key, options, _ := strings.Cut(reflect.StructTag(t.Tag(i)).Get("json"), ",")
			if key != "" && key != "-" && depth < 8 {
				api.add("key %s.%s", path, key)
				if !strings.Contains(options, "omit") {
					api.add("key %s.%s is always there", path, key)
				}
				api.addKeys(path+"."+key, t.Field(i).Type(), depth+1)
			}
		}
	}
}

// spell writes a type without the paths of our packages, and without the names of parameters.
func (api goAPI) spell(t types.Type) string {
	var parts []string
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		for argument := range t.TypeArgs().Types() {
			parts = append(parts, "["+api.spell(argument)+"]")
		}
		return api.nameOf(t.Origin().Obj()) + strings.Join(parts, "")
	case *types.Pointer:
		return "*" + api.spell(t.Elem())
	case *types.Slice:
		return "[]" + api.spell(t.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", t.Len(), api.spell(t.Elem()))
	case *types.Map:
		return fmt.Sprintf("map[%s]%s", api.spell(t.Key()), api.spell(t.Elem()))
	case *types.TypeParam:
		return fmt.Sprint("T", t.Index())
	case *types.Tuple:
		for variable := range t.Variables() {
			parts = append(parts, api.spell(variable.Type()))
		}
		return "(" + strings.Join(parts, ", ") + ")"
	case *types.Signature:
		for parameter := range t.TypeParams().TypeParams() {
			parts = append(parts, "["+api.spell(parameter.Constraint())+"]")
		}
		return "func" + strings.Join(parts, "") + api.spell(t.Params()) + map[bool]string{true: "..."}[t.Variadic()] + " " + api.spell(t.Results())
	case *types.Interface: // whole, since one more method breaks those who implement it
		for method := range t.Methods() {
			if method.Exported() {
				parts = append(parts, method.Name()+" "+api.spell(method.Type()))
			}
		}
		return "interface{" + strings.Join(parts, "; ") + "}"
	default:
		return types.TypeString(t, func(*types.Package) string { return "" })
	}
}

func (api goAPI) nameOf(t *types.TypeName) string {
	switch {
	case api.exportedAs[t] != "":
		return api.exportedAs[t]
	case t.Pkg() == nil || strings.HasPrefix(t.Pkg().Path(), "reconcile/"):
		return t.Name()
	}
	return t.Pkg().Path() + "." + t.Name()
}

func TestReleasedGoNames(t *testing.T) {
	t.Parallel()
	keeps(t, goNames(t, released(t)), goNames(t, today()),
		"controller.RollBack func(context.Context, string) (*controller.Report, error)",
		"method *reconcilers.Pass.Failed func(v1.ID) (bool)",
		"field controller.Watcher.Sysroot string",
		`const reconcilers.Own reconcilers.Verb = "chown"`,
		"key controller.Status.deployments.inactivePackages")
}
