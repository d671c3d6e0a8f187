package v1

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"mvdan.cc/sh/v3/pattern"
)

// Node is the machine that manifests are selected for.
type Node struct {
	Name   string
	Labels map[string]string
}

// Selects reports whether the resource is for the node.
func (m Metadata) Selects(node Node) bool {
	for key, value := range m.NodeLabels {
		if actual, has := node.Labels[key]; !has || actual != value {
			return false
		}
	}
	return !m.hasNodes() || slices.ContainsFunc(m.Nodes, func(glob string) bool {
		matches, _ := matchGlob(glob, node.Name) // validation has checked the glob
		return matches
	})
}

// An empty list selects no node, so that taking the last name out does not select them all.
func (m Metadata) hasNodes() bool { return m.Nodes != nil }

// IsGeneral reports whether the resource is for every node.
func (m Metadata) IsGeneral() bool { return !m.hasNodes() && len(m.NodeLabels) == 0 }

func (m Metadata) check(p *Problems) {
	if m.NodeLabels != nil && len(m.NodeLabels) == 0 {
		p.add("metadata.nodeLabels", "metadata.nodeLabels is empty; remove it to select every node, or write `nodes: []` to select none")
	}
}

// matchGlob reads a glob as a POSIX shell does. Go's own reading differs only inside brackets.
func matchGlob(glob, name string) (bool, error) {
	if !strings.Contains(glob, "[") {
		return path.Match(glob, name)
	}
	expression, err := pattern.Regexp(glob, pattern.EntireString)
	if err != nil {
		return false, err
	}
	return regexp.MatchString(expression, name)
}

// isBeyondPOSIX finds what only some tools take for a pattern: braces, extglob and a leading negation.
var isBeyondPOSIX = matches(`!.*|.*(\{.*(,|\.\.).*\}|[?*+@!]\(.*\)).*`)

func isGlob(s string) bool {
	_, err := matchGlob(s, "")
	isOpen := strings.LastIndex(s, "[") > strings.LastIndex(s, "]")
	return err == nil && s != "" && !isOpen && !isBeyondPOSIX(s)
}
