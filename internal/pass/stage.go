package pass

import "context"

// Reconciler is one kind's part in a pass.
type Reconciler struct {
	// Declare reads and checks all that the kind's resources name. It needs no sysroot.
	Declare func(context.Context, *Desired)
	// Steps compare the sysroot with what was declared, and hand Pass.Do the tasks that follow.
	Steps map[Stage]Step
}

// Step is a kind's work in one stage.
type Step func(context.Context, *Pass)

// Stage is a part of a pass. Every kind is done with one stage before any starts the next.
type Stage int

// The stages, in their order.
const (
	// Observe sorts the sysroot's deployments into Lines.
	Observe Stage = iota
	// Prepare sets up what sources need.
	Prepare
	// Fetch brings each Line's base into the repository.
	Fetch
	// Select decides which packages go on each base.
	Select
	// Shape starts each Line's foundation from its base, or finds that a generation has it already.
	Shape
	// Install lays packages on a new foundation.
	Install
	// Renumber gives a new foundation the machine's account numbers.
	Renumber
	// Layer lays the declared paths outside /etc and /var on the foundation, which gives the commit.
	Layer
	// Build makes a new generation beside the running one, where one is needed.
	Build
	// Configure brings the /etc of each Line's newest generation in line.
	Configure
	// Switch changes the boot menu, once for all Lines.
	Switch
	// Settle changes what generations share, such as /var, and removes what is undeclared.
	Settle
)
