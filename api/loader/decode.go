package loader

import (
	"encoding"
	"fmt"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"go.yaml.in/yaml/v3"

	v1 "reconcile/api/v1"
)

// decoder fills a resource from YAML nodes. It takes a scalar's text as it was typed and lets the
// field's type decide what that means, which keeps 8.10, 0644 and no from becoming 8.1, 420 and false.
type decoder struct {
	file      string
	lines     []string // of the file, if it may have a bare tag
	budget    *budget
	positions map[string]v1.Position
	errors    []*Error
	failed    []string  // the fields that have an error, or were probably meant by an unknown one
	paths     []v1.Path // what the document names as content
}

// budget bounds what the aliases of one file can expand to.
type budget struct{ nodes, bytes int }

func (b *budget) spend(node *yaml.Node) bool {
	b.nodes, b.bytes = b.nodes-1, b.bytes-len(node.Value)
	return !b.exhausted()
}

func (b *budget) exhausted() bool { return b.nodes < 0 || b.bytes < 0 }

func (d *decoder) position(node *yaml.Node) v1.Position {
	return v1.Position{File: d.file, Line: node.Line, Column: node.Column}
}

func (d *decoder) fail(node *yaml.Node, field, format string, args ...any) {
	d.failed = append(d.failed, field)
	d.errors = append(d.errors, &Error{Position: d.position(node), Message: fmt.Sprintf(format, args...)})
}

func follow(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.ShortTag() == "!!null" }

var bareTag = regexp.MustCompile(`^(&\S+\s+)?!(\s|$)`)

// hasBareTag reports whether a node was typed with a lone ! before it, of which the parser keeps no trace.
func (d *decoder) hasBareTag(node *yaml.Node) bool {
	if node.Line < 1 || node.Line > len(d.lines) || !strings.Contains(d.lines[node.Line-1], "!") {
		return false
	}
	line := []rune(d.lines[node.Line-1])
	return bareTag.MatchString(string(line[min(node.Column-1, len(line)):]))
}

var nouns = map[yaml.Kind]string{yaml.ScalarNode: "a single value", yaml.SequenceNode: "a list", yaml.MappingNode: "a mapping"}

func (d *decoder) decode(written *yaml.Node, field string, into reflect.Value) {
	node := follow(written)
	if !d.budget.spend(node) {
		return
	}
	if strings.HasPrefix(node.Tag, "!") && !strings.HasPrefix(node.Tag, "!!") || node.Tag == "!!binary" {
		d.fail(written, field, "%s has the YAML tag %s, which means nothing here; put the text in quotes", field, node.Tag)
		return
	}
	target := into.Type()
	if target.Kind() == reflect.Pointer {
		target = target.Elem()
	}
	if isNull(node) && (target.Kind() != reflect.String || strings.HasPrefix(field, "metadata.nodeLabels[")) {
		d.decodeNull(written, field, into)
		return
	}
	if into.Kind() == reflect.Pointer {
		into.Set(reflect.New(target))
		into = into.Elem()
	}
	expected := map[reflect.Kind]yaml.Kind{reflect.Struct: yaml.MappingNode, reflect.Map: yaml.MappingNode, reflect.Slice: yaml.SequenceNode}[target.Kind()]
	if expected == 0 {
		expected = yaml.ScalarNode
	}
	switch {
	case node.Kind != expected:
		d.fail(written, field, "%s must be %s, not %s", field, nouns[expected], nouns[node.Kind])
	case target.Kind() == reflect.Struct:
		d.decodeStruct(node, field, into)
	case target.Kind() == reflect.Map:
		into.Set(reflect.MakeMap(target))
		for _, p := range d.pairs(node, 0) {
			value := reflect.New(target.Elem()).Elem()
			d.decodeAt(p.key, p.value, field+"["+p.name+"]", value)
			into.SetMapIndex(reflect.ValueOf(p.name), value)
		}
	case target.Kind() == reflect.Slice:
		into.Set(reflect.MakeSlice(target, len(node.Content), len(node.Content)))
		for i, item := range node.Content {
			d.decodeAt(item, item, field+"["+strconv.Itoa(i)+"]", into.Index(i))
		}
	default:
		if err := d.decodeScalar(node.Value, into); err != nil {
			d.fail(written, field, "%s: %v", field, err)
		}
	}
}

// decodeNull reads a key with nothing after it, which is what commenting out the last entry leaves.
// A list or a mapping is then an empty one, and not one that was left out.
func (d *decoder) decodeNull(node *yaml.Node, field string, into reflect.Value) {
	switch into.Kind() {
	case reflect.Slice:
		into.Set(reflect.MakeSlice(into.Type(), 0, 0))
	case reflect.Map:
		into.Set(reflect.MakeMap(into.Type()))
	case reflect.Bool:
		if field == "spec.verifySummary" {
			d.fail(node, field, "%s has no value; say true or false", field)
		}
	case reflect.String:
		d.fail(node, field, `%s has no value; give it one, or write "" for the empty one`, field)
	}
}

func (d *decoder) decodeAt(at, value *yaml.Node, field string, into reflect.Value) {
	if d.budget.exhausted() {
		return
	}
	d.positions[field] = d.position(at)
	if strings.HasPrefix(field, "metadata.node") && (d.hasBareTag(at) || d.hasBareTag(value)) {
		d.fail(at, field, "%s starts with !, which YAML drops; a selection cannot exclude, so name the nodes that it is for", field)
		return
	}
	// Lines inside a block of text are counted from where the text starts.
	if node := follow(value); node.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0 {
		d.positions[field+".text"] = v1.Position{File: d.file, Line: node.Line + 1, Column: 1}
	}
	d.decode(value, field, into)
}

var booleans = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}

func (d *decoder) decodeScalar(text string, into reflect.Value) error {
	switch target := into.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		return target.UnmarshalText([]byte(text))
	case *v1.Path:
		if text != "" && !filepath.IsAbs(text) {
			text = relativeTo(d.file, text)
		}
		*target = v1.Path(text)
		d.paths = append(d.paths, *target)
	case *bool:
		value, known := booleans[strings.ToLower(text)]
		if *target = value; !known {
			return fmt.Errorf("%.40q is neither true nor false", text)
		}
	case *int:
		value, err := strconv.ParseInt(text, 10, 32)
		if *target = int(value); err != nil {
			return fmt.Errorf("%.40q is not a whole number", text)
		}
	default:
		into.SetString(text)
	}
	return nil
}

// relativeTo finds a path from a manifest's folder. Where that folder was reached by a symlink, ".."
// is the parent of the real one.
func relativeTo(manifest, path string) string {
	dir := filepath.Dir(manifest)
	if !filepath.IsLocal(path) && realPath(filepath.Join(dir, path)) != realPath(filepath.Join(realPath(dir), path)) {
		dir = realPath(dir)
	}
	return filepath.Join(dir, path)
}

func (d *decoder) decodeStruct(node *yaml.Node, field string, into reflect.Value) {
	var names []string
	var indexes [][]int
	for _, f := range fieldsOf(into.Type()) {
		if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); name != "" && name != "-" {
			names, indexes = append(names, name), append(indexes, f.Index)
		}
	}
	below := func(name string) string { return strings.TrimPrefix(field+"."+name, ".") }
	for _, p := range d.pairs(node, 0) {
		if i := slices.Index(names, p.name); i >= 0 {
			d.decodeAt(p.key, p.value, below(p.name), into.FieldByIndex(indexes[i]))
			continue
		}
		hint := suggest(p.name, names, "the fields here are "+strings.Join(names, ", "))
		d.fail(p.key, below(p.name), "unknown field %.80q; %s", p.name, hint)
		// That the field which was meant is missing would be the same news again.
		if _, meant, suggested := strings.Cut(hint, `"`); suggested {
			d.failed = append(d.failed, below(strings.TrimSuffix(meant, `"?`)))
		}
	}
}

var fieldCache sync.Map

func fieldsOf(t reflect.Type) []reflect.StructField {
	fields, known := fieldCache.Load(t)
	if !known {
		fields = reflect.VisibleFields(t)
		fieldCache.Store(t, fields)
	}
	return fields.([]reflect.StructField)
}

type pair struct {
	name       string
	key, value *yaml.Node
}

// pairs returns the entries of a mapping, with those that its merge keys bring in.
func (d *decoder) pairs(node *yaml.Node, depth int) []pair {
	var pairs []pair
	var merged []*yaml.Node
	seen := make(map[string]*yaml.Node, len(node.Content)/2)
	for i := 0; i+1 < len(node.Content) && d.budget.spend(node.Content[i]); i += 2 {
		key, value := node.Content[i], node.Content[i+1]
		switch name := follow(key).Value; {
		case follow(key).Kind != yaml.ScalarNode:
			d.fail(key, "-", "a key must be a single value, not %s", nouns[follow(key).Kind])
		case key.Tag == "!!merge" && follow(value).Kind == yaml.SequenceNode:
			merged = append(merged, follow(value).Content...)
		case key.Tag == "!!merge":
			merged = append(merged, value)
		case seen[name] != nil:
			d.fail(key, "-", "%.80q is given twice, first on line %d; remove one", name, seen[name].Line)
		default:
			seen[name], pairs = key, append(pairs, pair{name, key, value})
		}
	}
	for _, source := range merged {
		if !d.budget.spend(source) {
			break
		}
		if follow(source).Kind != yaml.MappingNode || depth >= MaxDepth {
			d.fail(source, "-", "<< must name a mapping that does not lead back to this one")
			if depth >= MaxDepth {
				d.budget.nodes = -1
			}
			continue
		}
		for _, p := range d.pairs(follow(source), depth+1) {
			if seen[p.name] == nil {
				seen[p.name], pairs = p.key, append(pairs, p)
			}
		}
	}
	return pairs
}
