package pass

import (
	"maps"
	"slices"
	"strings"

	"reconcile/api/loader"
	v1 "reconcile/api/v1"
)

// Verb is the sort of an action.
type Verb string

// The verbs.
const (
	Create   Verb = "create"
	Update   Verb = "update"
	Remove   Verb = "remove"
	Restore  Verb = "restore"
	Own      Verb = "chown"
	Import   Verb = "import"
	Pull     Verb = "pull"
	Assemble Verb = "build"
	Lay      Verb = "layer"
	Deploy   Verb = "deploy"
	Promote  Verb = "switch"
	Carry    Verb = "carry"
	Reload   Verb = "reload"
	Restart  Verb = "restart"
	Clean    Verb = "clean"
	SetAside Verb = "set-aside"
)

// Action is one change, described for people and for programs alike.
type Action struct {
	Resource v1.ID    `json:"-"`
	Verb     Verb     `json:"action"`
	Target   string   `json:"target"`
	Reason   string   `json:"reason,omitempty"`
	Details  []string `json:"details,omitempty"`
	Diff     string   `json:"diff,omitempty"`
}

// Result is what a pass did, or would do, for one resource.
type Result struct {
	Kind    v1.Kind  `json:"kind"`
	Name    string   `json:"name"`
	Actions []Action `json:"actions"`
	Notes   []string `json:"notes,omitempty"`
	Error   string   `json:"error,omitempty"`
}

// ID returns the resource's kind and name.
func (r Result) ID() v1.ID { return v1.ID{Kind: r.Kind, Name: r.Name} }

// SysrootID stands in a report for the sysroot itself, when there is something to say about it.
var SysrootID = v1.ID{Kind: "Sysroot", Name: "sysroot"}

// Journal collects what there is to say about each resource.
type Journal struct {
	actions []journalled
	notes   map[v1.ID][]string
	errors  map[v1.ID][]string
	said    map[remark]bool
}

// remark is a note or an error. Each is recorded once, however often it is made.
type remark struct {
	id      v1.ID
	text    string
	isError bool
}

type journalled struct {
	Action
	line *Line // set for an action that comes to nothing unless this Line's new generation is switched to
}

// Add records actions that belong to no Line.
func (j *Journal) Add(actions ...Action) {
	for _, action := range actions {
		j.actions = append(j.actions, journalled{Action: action})
	}
}

func (j *Journal) isNew(r remark) bool {
	if j.said == nil {
		j.said, j.notes, j.errors = map[remark]bool{}, map[v1.ID][]string{}, map[v1.ID][]string{}
	}
	known := j.said[r]
	j.said[r] = true
	return !known
}

// Fail records an error of a resource.
func (j *Journal) Fail(id v1.ID, err error) {
	if err != nil && j.isNew(remark{id, err.Error(), true}) {
		j.errors[id] = append(j.errors[id], err.Error())
	}
}

// Failed reports whether a resource has an error.
func (j *Journal) Failed(id v1.ID) bool { return len(j.errors[id]) > 0 }

// Note records something worth knowing that is neither a change nor an error.
func (j *Journal) Note(id v1.ID, note string) {
	if j.isNew(remark{id, note, false}) {
		j.notes[id] = append(j.notes[id], note)
	}
}

func (j *Journal) clone() Journal {
	clone := Journal{errors: maps.Clone(j.errors), notes: maps.Clone(j.notes), said: maps.Clone(j.said)}
	for _, texts := range []map[v1.ID][]string{clone.errors, clone.notes} {
		for id := range texts {
			texts[id] = slices.Clip(texts[id])
		}
	}
	return clone
}

// Results returns a result for each of the resources, and for any other that was spoken of.
func (j *Journal) Results(resources []v1.Resource) []Result {
	actions := map[v1.ID][]Action{}
	for _, entry := range j.actions {
		if entry.line == nil || entry.line.IsActive() {
			actions[entry.Resource] = append(actions[entry.Resource], entry.Action)
		}
	}
	ids := slices.Concat(slices.Collect(maps.Keys(actions)), slices.Collect(maps.Keys(j.notes)), slices.Collect(maps.Keys(j.errors)))
	for _, resource := range resources {
		ids = append(ids, resource.Head().ID())
	}
	slices.SortFunc(ids, loader.Compare)
	results := []Result{}
	for _, id := range slices.Compact(ids) {
		result := Result{Kind: id.Kind, Name: id.Name, Actions: append([]Action{}, actions[id]...), Notes: j.notes[id]}
		result.Error = strings.Join(j.errors[id], "\n")
		results = append(results, result)
	}
	return results
}
