package shellvars

import (
	"strings"

	"mvdan.cc/sh/v3/syntax"

	"reconcile/api/textfile"
)

// Assignment is a name that a file may set, with the variables that its value is made from.
type Assignment struct {
	Name string
	Uses []string
}

// Assignments lists what a file may assign, in order. It neither runs nor expands anything, so it
// serves for a file that is meant for another node. One that cannot be read assigns nothing.
func Assignments(path string) (all []Assignment) {
	data, _ := textfile.ReadBytes(path)
	text, err := textfile.Decode(data)
	if err != nil {
		// The names are ASCII in any code page.
		text = strings.ToValidUTF8(string(data), "?")
	}
	// Bash's grammar has `export A=b` as an assignment, where POSIX has only words.
	file, err := syntax.NewParser(syntax.Variant(syntax.LangBash)).Parse(strings.NewReader(text), path)
	if err != nil {
		return nil
	}
	for node := range syntax.Preorder(file) {
		switch node := node.(type) {
		case *syntax.Assign:
			if node.Name != nil && !node.Naked {
				all = append(all, Assignment{node.Name.Value, uses(node)})
			}
		case *syntax.ParamExp:
			if node.Param != nil && node.Exp != nil && (node.Exp.Op == syntax.AssignUnset || node.Exp.Op == syntax.AssignUnsetOrNull) {
				all = append(all, Assignment{node.Param.Value, uses(node)})
			}
		}
	}
	return all
}

func uses(root syntax.Node) (names []string) {
	for node := range syntax.Preorder(root) {
		if reference, is := node.(*syntax.ParamExp); is && reference.Param != nil {
			names = append(names, reference.Param.Value)
		}
	}
	return names
}
