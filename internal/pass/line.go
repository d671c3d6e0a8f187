package pass

import (
	"cmp"
	"fmt"
	"path"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/config/selinux"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/packages/rpm"
	"reconcile/internal/policy"
)

// Line is a Deployment on its way through a pass. Each stage fills in the fields below its name.
type Line struct {
	*v1.Deployment
	Declared *Stateroot
	// Stopped says that something has failed, so the pass leaves the Line and its files as they are.
	Stopped bool
	// Rejected says why what is declared for the Line is not applied: it was rolled back before.
	Rejected string
	// HeldBy is a resource that has failed. While there is one, no generation is made; the files
	// still converge unless one is due, because they may be meant for it.
	HeldBy v1.ID

	// Observe
	Generations []*sysroot.Deployment // newest first
	// Predecessor gives a new generation its /etc: it is the running one, where that is in the stateroot.
	Predecessor *sysroot.Deployment

	// Fetch
	Base Snapshot

	// Select
	Packages Packages

	// Shape, Install, Renumber
	Content    policy.Content  // zero until the base is known
	Inputs     object.Checksum // that of Content
	Foundation Snapshot
	Refounded  bool // the foundation is being made anew

	// Layer
	Final   Snapshot
	Entries []files.Entry  // composed and resolved; only those of /etc and /var
	Laid    []files.Change // what has changed so far, for the report

	// Build
	Target *sysroot.Deployment // the generation that is to be the Line's newest
	IsNew  bool                // it is made in this pass; in a plan, it is not on disk
	Seed   string              // the folder that becomes the stateroot's /var at the switch

	// Configure, Settle
	Left  files.Left
	Units []records.Unit // whose files change on the running system
}

// Packages is the persisted packages of a Line.
type Packages struct {
	Requested, Active object.Checksum // digests of the files; zero for none
	Install           []DeclaredRPM   // the files of Layered
	Layered, Inactive []rpm.Package
}

// Head returns the Line's newest generation, or nil if it has none.
func (l *Line) Head() *sysroot.Deployment {
	if len(l.Generations) == 0 {
		return nil
	}
	return l.Generations[0]
}

// IsActive reports whether the pass goes on with the Line.
func (l *Line) IsActive() bool { return !l.Stopped && l.Rejected == "" }

// Hold keeps the Line from getting a new generation.
func (l *Line) Hold(by v1.ID) {
	if !l.IsHeld() {
		l.HeldBy = by
	}
}

// IsHeld reports whether Hold was called.
func (l *Line) IsHeld() bool { return l.HeldBy != v1.ID{} }

// MayBuild is BeginBuild.
func (p *Pass) MayBuild(l *Line) bool { return BeginBuild(p, l) }

// BeginBuild comes before work that only a new generation needs. If a resource that the Line needs
// has failed, it stops the Line and is false.
func BeginBuild(p *Pass, l *Line) bool {
	if l.IsHeld() && !l.Stopped {
		l.Stopped = true
		if l.HeldBy != l.ID() {
			p.Fail(l.ID(), fmt.Errorf("no new generation is made, because %s failed; the files wait with it", l.HeldBy))
		}
	}
	return !l.Stopped
}

// LinesOf returns the Lines of a stateroot, the default one first. The list must not be changed.
func (p *Pass) LinesOf(stateroot string) []*Line {
	if p.linesSorted != len(p.Lines) {
		p.linesOf, p.linesSorted = map[string][]*Line{}, len(p.Lines)
		for _, l := range p.Lines {
			lines := append(p.linesOf[l.Spec.Stateroot], l)
			if p.IsDefault(l) {
				lines[0], lines[len(lines)-1] = l, lines[0]
			}
			p.linesOf[l.Spec.Stateroot] = lines
		}
	}
	return slices.Clip(p.linesOf[stateroot])
}

// IsDefault reports whether the machine is to boot the Line.
func (p *Pass) IsDefault(l *Line) bool { return l.IsDefault(len(p.Lines)) }

// VarOf returns the folder that is the Line's /var, or will be after the switch.
func (p *Pass) VarOf(l *Line) string {
	for _, sibling := range p.LinesOf(l.Spec.Stateroot) {
		if sibling.Seed != "" && !sibling.Stopped {
			return sibling.Seed
		}
	}
	return p.Sysroot.Var(l.Spec.Stateroot)
}

// LabelInVar gives paths that were added to a Line's /var the SELinux labels of its newest generation.
func (p *Pass) LabelInVar(l *Line, names ...string) error {
	policy, err := selinux.OfDir(l.Target.Root)
	for _, name := range names {
		if err == nil {
			err = policy.LabelDir(path.Join(p.VarOf(l), name), path.Join("/var", name))
		}
	}
	return err
}

// RefspecOf returns what `ostree` is told that the Line's generations follow.
func RefspecOf(l *Line) string {
	source := l.Spec.Source
	if source.Ref == "" && source.Commit == "" {
		return SourceRef(l.Metadata.Name).String()
	}
	return repo.Refspec{Remote: source.Remote, Ref: cmp.Or(source.Ref, source.Commit)}.String()
}
