package loader

import (
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"reconcile/api/textfile"
	v1 "reconcile/api/v1"
)

// Limits on manifests, far above real use. The size of a file is bounded by textfile.MaxSize.
const (
	MaxDocuments = 20_000  // in all files together
	MaxDepth     = 64      // of nested lists and mappings
	MaxNodes     = 500_000 // keys and values of one file, with its aliases expanded
	MaxExpansion = 32 << 20
)

// parsed is the content of one file.
type parsed struct {
	resources []v1.Resource
	broken    []v1.ID // resources that have errors, whose names others may still refer to
	errors    []*Error
	paths     []v1.Path
	documents int
}

func parseFile(path string) *parsed {
	text, err := textfile.Read(path)
	if err != nil {
		return &parsed{errors: []*Error{{Position: v1.Position{File: path}, Message: err.Error()}}}
	}
	return parse(path, text)
}

func parse(path, text string) *parsed {
	p := &parsed{}
	stop := func(line, column int, format string, args ...any) *parsed {
		p.errors = append(p.errors, &Error{Position: v1.Position{File: path, Line: line, Column: column}, Message: fmt.Sprintf(format, args...)})
		return p
	}
	// Each of these characters can start a node, which takes far more memory than the character.
	if strings.Count(text, ",")+strings.Count(text, "\n")+strings.Count(text, "[")+strings.Count(text, "{")+strings.Count(text, "- ") > MaxNodes {
		return stop(1, 1, "the file has more than %d lines and items; split it", MaxNodes)
	}
	stream := yaml.NewDecoder(strings.NewReader(text))
	budget := &budget{MaxNodes, MaxExpansion}
	var lines []string
	if strings.Contains(text, "!") {
		lines = strings.Split(text, "\n")
	}
	for {
		var document yaml.Node
		if err := stream.Decode(&document); errors.Is(err, io.EOF) {
			return p
		} else if err != nil {
			line, message := explainSyntax(err, text)
			return stop(line, 1, "%s", message)
		}
		root := document.Content[0]
		if p.documents++; p.documents > MaxDocuments {
			return stop(root.Line, root.Column, "there are more than %d documents", MaxDocuments)
		}
		if deep := tooDeep(root, 0); deep != nil {
			return stop(deep.Line, deep.Column, "lists and mappings are nested more than %d deep", MaxDepth)
		}
		if isNull(root) {
			continue
		}
		p.add(&decoder{file: path, lines: lines, budget: budget, positions: map[string]v1.Position{}}, follow(root))
		if budget.exhausted() {
			return stop(root.Line, root.Column, "with its aliases expanded, the file has more than %d values or %d MiB", MaxNodes, MaxExpansion>>20)
		}
	}
}

func tooDeep(node *yaml.Node, depth int) *yaml.Node {
	if depth > MaxDepth {
		return node
	}
	for _, child := range node.Content {
		if deep := tooDeep(child, depth+1); deep != nil {
			return deep
		}
	}
	return nil
}

var (
	syntaxError = regexp.MustCompile(`^yaml: (?:line (\d+): )?(.*)`)
	oddSpace    = regexp.MustCompile(`[^\PZ ]|\x{200B}`)
	tabIndent   = regexp.MustCompile(`(?m)^ *\t`)
)

func explainSyntax(err error, text string) (line int, message string) {
	match := syntaxError.FindStringSubmatch(err.Error())
	if match == nil {
		return 1, err.Error()
	}
	line, _ = strconv.Atoi(match[1])
	message = "this is not valid YAML: " + match[2]
	if at := tabIndent.FindStringIndex(text); at != nil && strings.Contains(match[2], "cannot start any token") {
		return strings.Count(text[:at[0]], "\n") + 1, message + "; indent with spaces, not tabs"
	}
	// The parser may notice a line late.
	lines := strings.Split(text, "\n")
	for n := max(line-1, 1); n <= min(line+1, len(lines)); n++ {
		if space := oddSpace.FindString(lines[n-1]); space != "" {
			return n, fmt.Sprintf("%s; the line has the character %U, which looks like a space but is none", message, []rune(space)[0])
		}
	}
	return max(line, 1), message
}

// add decodes and validates one document.
func (p *parsed) add(d *decoder, root *yaml.Node) {
	resource := d.newResource(root)
	if resource == nil {
		p.errors = append(p.errors, d.errors...)
		return
	}
	d.positions[""] = d.position(root)
	d.decode(root, "", reflect.ValueOf(resource).Elem())
	head := resource.Head()
	head.Positions = d.positions
	if d.budget.exhausted() {
		return
	}
	related := func(a, b string) bool { return a == b || strings.HasPrefix(a, b+".") || strings.HasPrefix(a, b+"[") }
	for _, problem := range v1.Validate(resource) {
		if len(d.errors) > maxErrors {
			break
		}
		if !slices.ContainsFunc(d.failed, func(field string) bool { return related(field, problem.Field) || related(problem.Field, field) }) {
			d.errors = append(d.errors, errorAt(resource, problem.Field, "%s", problem.Message))
		}
	}
	for _, err := range d.errors {
		err.Resource = head.ID()
	}
	p.errors, p.paths = append(p.errors, d.errors...), append(p.paths, d.paths...)
	if len(d.errors) > 0 {
		p.broken = append(p.broken, head.ID())
	} else {
		p.resources = append(p.resources, resource)
	}
}

// newResource returns an empty resource of the document's kind.
func (d *decoder) newResource(root *yaml.Node) v1.Resource {
	if root.Kind != yaml.MappingNode {
		d.fail(root, "", "a document must be a mapping with apiVersion, kind, metadata and spec, not %s", nouns[root.Kind])
		return nil
	}
	pairs := (&decoder{budget: d.budget}).pairs(root, 0) // its errors come again when it is decoded
	i := slices.IndexFunc(pairs, func(p pair) bool { return p.name == "kind" })
	var kinds []string
	for _, resource := range v1.Kinds() {
		if i >= 0 && follow(pairs[i].value).Value == string(resource.KindName()) {
			return resource
		}
		kinds = append(kinds, string(resource.KindName()))
	}
	all := "the kinds are " + strings.Join(kinds, ", ")
	if i < 0 {
		d.fail(root, "", "the document has no kind; %s", all)
	} else {
		kind := follow(pairs[i].value).Value
		d.fail(pairs[i].value, "", "unknown kind %.80q; %s", kind, suggest(kind, kinds, all))
	}
	return nil
}
