package policy

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"reconcile/internal/boot/kernel"
	"reconcile/internal/ostree/object"
)

// LastHealthy returns the best generation of a menu to return to from another, or "" if none is fit.
func (m Machine) LastHealthy(from Generation, menu Menu) ID {
	fit := menu.only(func(g Generation) bool { return g.ID != from.ID && g.Health != Unhealthy })
	hasRun := func(g Generation) bool {
		// Between two of another tool's deployments, the order of the menu is all that is known.
		return menu.hasRun(g) || g.Stateroot == from.Stateroot && g.Deployment == "" && from.Deployment == ""
	}
	// What is running is known to boot; what is still on trial has never been seen to.
	slices.SortStableFunc(fit, func(a, b Generation) int {
		known := cmp.Or(
			prefer(a.Health != OnTrial, b.Health != OnTrial),
			prefer(a.ID == m.Booted, b.ID == m.Booted),
			prefer(hasRun(a), hasRun(b)))
		if known != 0 || hasRun(a) {
			return known // the menu has the one first that was the default last
		}
		return cmp.Or(
			prefer(!a.NeverRan, !b.NeverRan),
			prefer(a.Stateroot == from.Stateroot, b.Stateroot == from.Stateroot),
			prefer(a.Deployment == from.Deployment, b.Deployment == from.Deployment))
	})
	return fit.Default()
}

// hasRun reports whether a generation is known to have run. An older reconcile makes no note of that,
// so one also counts that has succeeded such a generation, and waits for its first boot no more.
func (m Menu) hasRun(g Generation) bool {
	rest := m[slices.IndexFunc(m, func(other Generation) bool { return other.ID == g.ID }):]
	return slices.ContainsFunc(rest, func(seen Generation) bool {
		isPredecessor := g.Recorded && !g.IsStranger && g.CarriedFrom == "" && seen.Stateroot == g.Stateroot && seen.Deployment == g.Deployment
		return (seen.Ran || seen.Health == Healthy) && (seen.ID == g.ID || isPredecessor)
	})
}

// Fallback returns the generation to boot if the default of a menu fails its trial. It is "" if that
// is not on trial, or there is nothing to fall back to.
func (m Machine) Fallback(menu Menu) ID {
	if len(menu) == 0 || menu[0].Health != OnTrial {
		return ""
	}
	return m.LastHealthy(menu[0], menu)
}

// RollBack returns the menu in which a generation is not the default. It is false if no other is fit.
func (m Machine) RollBack(bad ID) (Menu, bool) {
	if bad != m.Menu.Default() {
		return m.Menu, true
	}
	good := m.LastHealthy(m.Menu[0], m.Menu)
	if good == "" {
		return m.Menu, false
	}
	return m.Menu.Promote(m.Menu.Get(good)), true
}

// IsUntried reports whether another tool has made a generation, and nothing has judged it yet. One that was
// in the menu at a rollback may be the very one that the machine fell back on.
func (g Generation) IsUntried(rejections []Rejection) bool {
	return g.IsStranger && g.Health == "" && !slices.ContainsFunc(rejections, func(r Rejection) bool { return slices.Contains(r.Others, g.ID) })
}

// Bystanders returns the Others of a generation's rejection. What another tool has put before one that has
// failed or is on trial is not among them until it has run. earlier are the rejections on record.
func (m Machine) Bystanders(bad ID, earlier []Rejection) (others []ID) {
	isInDoubt := func(g Generation) bool { return g.ID == bad || g.Health == Unhealthy || g.Health == OnTrial }
	for i, g := range m.Menu {
		isUnproven := !g.Ran && g.IsUntried(earlier) && slices.ContainsFunc(m.Menu[i:], isInDoubt)
		if g.ID != bad && !isUnproven {
			others = append(others, g.ID)
		}
	}
	return others
}

// WithVerdicts returns the menu with every generation unhealthy that a rollback has left, also if that
// was cut short before it could say so.
func (m Menu) WithVerdicts(rejections []Rejection) Menu {
	judged := slices.Clone(m)
	for i, g := range judged {
		names := func(r Rejection) bool { return r.Generation == string(g.ID) && r.Result == g.Result }
		if i > 0 && slices.ContainsFunc(rejections, names) {
			judged[i].Health = Unhealthy
		}
	}
	return judged
}

// Postpone returns the menu with the running generation in the place of a default that cannot take
// its /etc. Nothing is rejected. It is false if the running one is no better.
func (m Machine) Postpone() (Menu, bool) {
	booted := m.Menu.Get(m.Booted)
	if m.Booted == "" || m.Menu[0].Stateroot != booted.Stateroot || booted.Health == Unhealthy {
		return m.Menu, false
	}
	return m.Menu.Promote(booted), true
}

// Content is what is declared for a generation, whatever the resources are called.
type Content struct {
	// Result is a digest of the base, packages, kernel arguments, checks and files that come of it.
	Result object.Checksum
	// System is a digest of the part that only a new generation can change.
	System object.Checksum
	// Inputs is a digest of the same as Result, as it is written. An older reconcile knows only this one.
	Inputs object.Checksum
	Base   object.Checksum // the content of the base
	Args   kernel.Args
	// GoesBack says that manifests or their inputs lie in the running generation, which a rollback takes back too.
	GoesBack bool
}

// Rejection is content that was rolled back. It is stored as it is.
type Rejection struct {
	Deployment string          `json:"deployment,omitempty"`
	Generation string          `json:"generation"`
	Result     object.Checksum `json:"result,omitzero"`
	// Awaited is the Result that the generation had before it first ran.
	Awaited object.Checksum `json:"awaited,omitzero"`
	// Inputs is zero for a generation that another tool made; Content and Args then stand for it.
	Inputs  object.Checksum `json:"inputs,omitzero"`
	Content object.Checksum `json:"content"`
	Args    string          `json:"args"`
	Reason  string          `json:"reason"`
	Time    time.Time       `json:"time"`
	// IsRebuild says that the generation before it had the same Result in another tree, as after a change
	// of account numbers. That one cannot serve, so the content would be built again.
	IsRebuild bool `json:"rebuild,omitempty"`
	// Others were in the menu at the time. That one of them works says nothing about this content.
	Others []ID `json:"others,omitempty"`
}

// Narrowed returns the rejection of a generation that a rollback leaves for good, whose base is given.
// If good can take its place with the same declared content, that is not at fault, and nothing is covered.
func (r Rejection) Narrowed(bad, good Generation, base object.Checksum) Rejection {
	if r.IsRebuild || bad.Stateroot != good.Stateroot || bad.Deployment != "" && bad.Deployment != good.Deployment {
		return r
	}
	if !r.Result.IsZero() && r.Result == good.Result || r.Inputs.IsZero() && r.Content == base {
		r.Result, r.Inputs, r.Content = object.Checksum{}, object.Checksum{}, object.Checksum{}
	}
	return r
}

// Explain says why the content is not applied.
func (r Rejection) Explain() string {
	return fmt.Sprintf("what is declared was rolled back on %s (%s), and is not tried again until its inputs change, or with --retry", r.Time.Format(time.DateTime), r.Reason)
}

// Covers reports whether this is the content that was rejected.
func (r Rejection) Covers(c Content) bool {
	switch {
	case !r.Result.IsZero():
		return r.Result == c.Result || c.GoesBack && !r.Awaited.IsZero() && r.Awaited == c.Result
	case !r.Inputs.IsZero():
		return r.Inputs == c.Inputs
	}
	args := kernel.ParseArgs(r.Args)
	return !r.Content.IsZero() && r.Content == c.Base && slices.Equal(kernel.Converge(args, nil, c.Args), args)
}

// Ruling is what a rejection means for a Line that declares its content.
type Ruling int

// The rulings.
const (
	// Holds keeps what is declared from being applied.
	Holds Ruling = iota
	// Idle has nothing to keep from the Line, whose generation has that very content already.
	Idle
	// Ends the rejection: a later generation has the same system, and has proved good.
	Ends
)

// InUse returns the generation by which a Line's rejections are ruled on: the one whose place the
// Line would take. What Deployment that belongs to plays no part.
func (m Machine) InUse(line Line, head ID) Generation {
	front := m.Menu.Get(m.Menu.Front(line.Stateroot))
	if !line.IsDefault || front.ID == head {
		return m.Menu.Get(head)
	}
	front.Result = object.Checksum{} // whatever it has, the Line would need another generation
	return front
}

// Shelters reports whether a Line must stay as it is because the default one is held: the machine has
// fallen back on its head, and a successor to that would become the default.
func (m Machine) Shelters(head ID) bool { return head != "" && head == m.Menu.Default() }

// Rule rules on a rejection that covers what is declared for a Line, given the generation InUse.
func (m Machine) Rule(r Rejection, c Content, inUse Generation) Ruling {
	// On a sysroot that is not running, nothing more can be known of a generation without checks.
	provedGood := inUse.Health == Healthy || inUse.Health == "" && inUse.ID == m.Truth(inUse.Stateroot)
	switch {
	case inUse.ID == "" || inUse.Health == Unhealthy || inUse.System != c.System:
		return Holds
	case provedGood && !slices.Contains(r.Others, inUse.ID):
		return Ends
	case inUse.Result == c.Result && string(inUse.ID) != r.Generation && !r.IsRebuild:
		return Idle
	}
	return Holds
}
