package upkeep

import (
	"context"
	"fmt"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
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
