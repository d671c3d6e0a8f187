package upkeep

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/sys/inode"
)

func declarationOf(p *pass.Pass, d *sysroot.Deployment) files.DeclarationDir {
	return files.DeclarationDir(p.Records.Declaration(d.ID()))
}

// positionOf stands in messages for the place in the manifests, which may have changed since.
func positionOf(d *sysroot.Deployment) string { return "as declared for generation " + d.String() }

// remember stores what is declared for the Line's newest generation, unless that is stored already.
// One that has handed over to another Deployment keeps what it had, for a rollback to come back to.
func remember(ctx context.Context, p *pass.Pass, line *pass.Line, beforeSwitch bool) {
	if !p.Apply {
		return
	}
	dir := declarationOf(p, line.Target)
	isPinned, isInForce := dir.IsPinned(), leads(p, line)
	if isPinned && !isInForce {
		return
	}
	declared := files.Declaration{Entries: line.Entries, Report: line.Declared.Spec.ReportPath(), Inputs: line.Content.Inputs}
	left := line.Left
	if beforeSwitch {
		left.Folder = "/var" // it follows the switch
	}
	if failed := failedResources(p, line); len(failed) > 0 || !left.IsEmpty() {
		before, _ := dir.Load(positionOf(line.Target)) // a damaged one is replaced
		if before == nil && (beforeSwitch || !pass.IsBuiltHere(line.Target)) {
			before, _, _ = nearest(p, line.Target, nil)
		}
		declared = declared.Keep(before, &left, failed)
	}
	ledger, _ := p.Upkeep.Ledgers.Open(p.Records.VarLedger(line.Spec.Stateroot)) // the plan has reported a damaged one
	declared.Lingering = ledger.Lingering(declared.Entries)
	for _, name := range declared.Lingering {
		declared.LingeringAs = append(declared.LingeringAs, ledger.Stamp(name))
	}
	declared.Unwritten = ledger.Unwritten("/var", declared.Entries)
	if dir.Holds(declared) && isPinned == isInForce {
		return
	}
	task := pass.Task{Resource: line.ID(), Run: func() error {
		var others []files.DeclarationDir
		for _, d := range p.Sysroot.Deployments {
			others = append(others, declarationOf(p, d))
		}
		if len(declared.Lingering) > 0 {
			declared.Former = ledger.Recall(declared.Lingering, readable(append(others, dir)))
		}
		err := dir.Save(declared, others)
		if err == nil && isInForce && !isPinned {
			err = dir.Pin()
		}
		if err != nil {
			return fmt.Errorf("record what is declared: %w", err)
		}
		return nil
	}}
	if beforeSwitch {
		task.Line = line
	}
	p.Do(ctx, task)
}

// unpinStale lets go of what an outgoing generation had, if an earlier version has since changed its
// files. It must come before this pass writes to the ledgers, which tell of that.
func (t *Target) unpinStale(ctx context.Context, p *pass.Pass, line *pass.Line) {
	if line.IsNew || leads(p, line) || !t.etc.Ledger.IsFromEarlierVersion() && !t.variable.Ledger.IsFromEarlierVersion() {
		return
	}
	if dir := declarationOf(p, line.Target); dir.IsPinned() {
		p.Do(ctx, pass.Task{Resource: line.ID(), Run: dir.Unpin})
	}
}

// isStale reports whether an earlier version, which leaves a declaration as it is, may have applied
// other manifests to the generation since. It drops what it does not know from the other records.
func isStale(p *pass.Pass, d *sysroot.Deployment, declared *files.Declaration) bool {
	record, _ := p.Records.Generation(d.ID()).Load() // whatever changes a damaged one reports it
	hasOtherInputs := !record.Inputs.IsZero() && record.Inputs != declared.Inputs
	return record.Result.IsZero() && hasOtherInputs
}

// nearest returns the declaration of the generation that d has come from: the first of its stateroot that
// has been in force, was not rolled back, and fits. It returns nil if there is none.
func nearest(p *pass.Pass, d *sysroot.Deployment, fits func(*sysroot.Deployment, policy.Generation) bool) (*files.Declaration, files.DeclarationDir, error) {
	survey := pass.SurveyOf(p)
	for _, g := range survey.Menu {
		from := survey.Deployment(g.ID)
		if g.Stateroot != d.Stateroot || g.Health == policy.Unhealthy || !declarationOf(p, from).IsPinned() || fits != nil && !fits(from, g) {
			continue
		}
		declared, err := declarationOf(p, from).Load(positionOf(d))
		if declared == nil || isStale(p, from, declared) {
			return nil, "", err
		}
		return declared, declarationOf(p, from), nil
	}
	return nil, "", nil
}

// Bequeath gives a generation the nearest declaration if another tool has made it, before the one that
// it came from changes or is dropped. A rollback may return to it.
func Bequeath(ctx context.Context, p *pass.Pass, d *sysroot.Deployment) {
	if d == nil || !p.Apply || pass.IsBuiltHere(d) {
		return
	}
	declared, err := declarationOf(p, d).Load(positionOf(d))
	if declared == nil && err == nil {
		// One that stands before it in the menu may be its successor.
		behind := p.Sysroot.Deployments[slices.Index(p.Sysroot.Deployments, d)+1:]
		if _, err := inherit(ctx, p, d, behind); err != nil {
			p.Note(pass.ResourceOf(d), fmt.Sprintf("a rollback to generation %s would leave its files as they are: %v", d, err))
		}
	}
}

// inherit gives a generation that another tool made the nearest declaration of an older one. Where the
// filesystem does not tell their ages, those of among count as older. It returns nil if there is none.
func inherit(ctx context.Context, p *pass.Pass, d *sysroot.Deployment, among []*sysroot.Deployment) (*files.Declaration, error) {
	if pass.IsBuiltHere(d) {
		return nil, nil
	}
	declared, from, err := nearest(p, d, func(other *sysroot.Deployment, g policy.Generation) bool {
		// Another tool starts from the running generation, which may have run unseen.
		hasRun := !g.NeverRan || other == p.Sysroot.Booted || hasFilesOf(p, d, g)
		made, own := inode.BirthTime(other.Root), inode.BirthTime(d.Root)
		return hasRun && (made < own || made == own && slices.Contains(among, other))
	})
	if declared == nil {
		return nil, err
	}
	return declared, p.Try(ctx, pass.Task{Resource: pass.ResourceOf(d), Run: func() error {
		// With its first record it gets a ledger of its own.
		if err := pass.UpdateRecord(p, d, func(*records.Generation) {}); err != nil {
			return err
		}
		if err := declarationOf(p, d).Save(*declared, []files.DeclarationDir{from}); err != nil {
			return err
		}
		return declarationOf(p, d).Pin()
	}})
}

// hasFilesOf reports whether a generation's /etc has the declared files of one that was waiting, and not
// rather those of the one that was running meanwhile.
func hasFilesOf(p *pass.Pass, d *sysroot.Deployment, waiting policy.Generation) bool {
	compare := func(id policy.ID) (same, other int) {
		ledger, _ := p.Upkeep.Ledgers.Open(p.Records.EtcLedger(string(id))) // a damaged one tells nothing
		return ledger.Compare(files.NewDisk(filepath.Join(d.Root, "etc"), "/etc"))
	}
	same, other := compare(waiting.ID)
	earlier, _ := compare(waiting.CarriedFrom)
	return other == 0 && (same >= earlier || waiting.CarriedFrom == pass.Name(d))
}

// failedResources lists the resources whose files this pass leaves as they are.
func failedResources(p *pass.Pass, line *pass.Line) (failed []files.Resource) {
	for _, resource := range p.Desired.Resources {
		if id := resource.Head().ID(); p.Failed(id) && declaresFiles(resource, line.Spec.Stateroot) {
			failed = append(failed, pass.ClaimOf(resource, "")[0].Resource)
		}
	}
	return failed
}

func declaresFiles(resource v1.Resource, stateroot string) bool {
	switch r := resource.(type) {
	case *v1.Overlay:
		return r.Spec.Stateroot == stateroot
	case *v1.Ownership:
		return r.Spec.Stateroot == stateroot
	}
	return false
}
