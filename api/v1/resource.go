// Package v1 defines the kinds of reconcile/v1: their fields, defaults and checks.
//
// The comments on fields are written for users. They become the JSON Schema and the manifest reference.
package v1

import (
	"fmt"
	"strings"
)

// APIVersion is the apiVersion of every document.
const APIVersion = "reconcile/v1"

// Kind is the kind of a resource.
type Kind string

// Kinds returns an empty resource of each kind, in the order in which they are planned and shown.
func Kinds() []Resource {
	return []Resource{&Stateroot{}, &Remote{}, &Suite{}, &Deployment{}, &PersistedPackages{}, &Variables{}, &Overlay{}, &Ownership{}}
}

// Resource is a document of any kind.
type Resource interface {
	// Head returns the fields that all kinds have.
	Head() *Header
	// KindName returns the kind that the Go type stands for.
	KindName() Kind
	// check reports what is wrong beyond the rules in the fields' tags.
	check(*Problems)
	// References lists the resources that this one names.
	References() []Reference
}

// ID names a resource among those that a node selects.
type ID struct {
	Kind Kind
	Name string
}

func (id ID) String() string { return fmt.Sprintf("%s %q", id.Kind, id.Name) }

// Reference is a field that names another resource.
type Reference struct {
	Field string
	To    ID
}

// Header holds the fields that every document has.
type Header struct {
	// Always reconcile/v1.
	APIVersion string `json:"apiVersion" validate:"required,apiversion"`
	// What the document describes.
	Kind Kind `json:"kind" validate:"required"`
	// The resource's name, and the nodes that it is for.
	Metadata Metadata `json:"metadata"`

	// Positions says where each field was read, by its path, such as "spec.files[0].mode".
	Positions map[string]Position `json:"-"`
}

// Metadata names a resource and selects its nodes.
type Metadata struct {
	// Unique for the kind among the documents that a node selects. Letters, digits, `_`, `.` and `-`.
	Name string `json:"name" validate:"required,name"`
	// Globs on the node's name (`--node`, by default the host name), of which one must match. An empty
	// list selects no node.
	Nodes []string `json:"nodes,omitempty" validate:"dive,literal,glob"`
	// Labels (`--label`) that the node must all have. It may be left out, but not be empty.
	NodeLabels map[string]string `json:"nodeLabels,omitempty" validate:"dive,keys,required,line,literal,endkeys,line,literal"`
}

// Head returns the header itself.
func (h *Header) Head() *Header { return h }

// ID returns the resource's kind and name.
func (h *Header) ID() ID { return ID{h.Kind, h.Metadata.Name} }

// References is for the kinds that name no other resource.
func (*Header) References() []Reference { return nil }

// At returns where a field was read or, for one that is missing, where the nearest above it was.
func (h *Header) At(field string) Position {
	for {
		if position, known := h.Positions[field]; known || field == "" {
			return position
		}
		field = field[:max(strings.LastIndexAny(field, ".["), 0)]
	}
}

// has reports whether a field was written, even if without a value.
func (h *Header) has(field string) bool {
	_, written := h.Positions[field]
	return written
}

// Position is a place in a file.
type Position struct {
	File         string
	Line, Column int
}

func (p Position) String() string {
	if p.Line == 0 {
		return p.File
	}
	return fmt.Sprintf("%s:%d:%d", p.File, p.Line, p.Column)
}

// OfKind picks the resources of one kind.
func OfKind[R Resource](resources []Resource) []R {
	var picked []R
	for _, resource := range resources {
		if r, is := resource.(R); is {
			picked = append(picked, r)
		}
	}
	return picked
}
