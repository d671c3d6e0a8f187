package pass

import (
	"fmt"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/ostree/pull"
	"reconcile/internal/packages/rpm"
	"reconcile/internal/packages/suite"
	"reconcile/internal/source/container"
)

// Desired is what the manifests declare for a node, with all that they name read in and checked.
// Passes do not change it, so one can serve many.
type Desired struct {
	Journal
	Resources []v1.Resource
	Node      v1.Node
	Overrides map[string]string // from --var
	// Outdated says that newer manifests exist, but are invalid. No generation is made meanwhile.
	Outdated bool

	Variables  map[string]string
	Stateroots map[string]*Stateroot
	Remotes    map[string]pull.Remote
	Suites     map[string]*suite.Suite
	Images     map[string]container.Reference // by Deployment
	// Sources lists the folders and files that Deployments import.
	Sources []string
	// Inputs lists the files and folders that were read beside the manifests.
	Inputs []string

	others      []v1.Resource // those that are only for other nodes
	ids         map[v1.ID]bool
	isStrict    bool
	paths       []string // of the manifests
	folders     manifestFolders
	variables   Variables
	packageKeys map[string][]byte // by PersistedPackages
}

// Stateroot is all that is declared for the generations of one stateroot.
type Stateroot struct {
	*v1.Stateroot
	Files    []files.Entry // of its Overlays and Ownerships, not yet composed
	Composed []files.Entry // Files with one entry a path, as far as that can be told without a tree
	Packages []DeclaredRPM
	// Incomplete lists the resources that have failed to add their part.
	Incomplete []v1.ID
}

// DeclaredRPM is an RPM file with the resource that declares it.
type DeclaredRPM struct {
	rpm.File
	By v1.ID
}

// NewDesired returns the start of what the resources declare; each kind's Declare adds its part.
func NewDesired(resources []v1.Resource, node v1.Node, overrides map[string]string) *Desired {
	ids := make(map[v1.ID]bool, len(resources))
	for _, r := range resources {
		ids[r.Head().ID()] = true
	}
	return &Desired{
		Resources: resources, Node: node, Overrides: overrides, ids: ids, packageKeys: map[string][]byte{},
		Stateroots: map[string]*Stateroot{}, Remotes: map[string]pull.Remote{}, Suites: map[string]*suite.Suite{},
		Images: map[string]container.Reference{},
	}
}

// FailAt records an error in what a field of a resource names.
func (d *Desired) FailAt(r v1.Resource, field string, err error) {
	if position := r.Head().At(field); position.Line > 0 {
		err = fmt.Errorf("%s: %w", position, err)
	}
	d.Fail(r.Head().ID(), err)
}

// Others returns the resources that are only for other nodes.
func Others(d *Desired) []v1.Resource { return d.others }

// Warn records something that may be meant, but looks like a mistake.
func Warn(d *Desired, id v1.ID, position, format string, args ...any) {
	d.Note(id, position+": warning: "+fmt.Sprintf(format, args...))
}

// NoteIncomplete keeps a stateroot from getting new generations if the resource has failed.
func (d *Desired) NoteIncomplete(stateroot string, id v1.ID) {
	if s := d.Stateroots[stateroot]; d.Failed(id) && !slices.Contains(s.Incomplete, id) {
		s.Incomplete = append(s.Incomplete, id)
	}
}

// Declares reports whether the manifests have a resource.
func (d *Desired) Declares(id v1.ID) bool { return d.ids[id] }

// ClaimOf returns the claim that a field of a resource makes on a path.
func ClaimOf(r v1.Resource, position string) []files.Claim {
	return []files.Claim{{Resource: files.Resource(string(r.KindName()) + "/" + r.Head().Metadata.Name), Position: position}}
}

// IDOf returns the resource behind a claim.
func IDOf(resource files.Resource) v1.ID {
	kind, name, _ := strings.Cut(string(resource), "/")
	return v1.ID{Kind: v1.Kind(kind), Name: name}
}

// Input notes that a path is read, and returns it.
func (d *Desired) Input(path v1.Path) string {
	d.Inputs = append(d.Inputs, string(path))
	return string(path)
}

// Named gives a resource that no manifest holds its header.
func Named[R v1.Resource](r R, name string) R {
	*r.Head() = v1.Header{APIVersion: v1.APIVersion, Kind: r.KindName(), Metadata: v1.Metadata{Name: name}}
	return r
}

// Located gives a resource the file that errors name as its place.
func Located[R v1.Resource](r R, name, file string) R {
	Named(r, name).Head().Positions = map[string]v1.Position{"": {File: file}}
	return r
}
