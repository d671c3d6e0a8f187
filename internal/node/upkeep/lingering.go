package upkeep

import (
	"context"
	"slices"

	"reconcile/internal/config/files"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// readable returns the declarations that can be read. What needs a damaged one reports it.
func readable(dirs []files.DeclarationDir) (declarations []*files.Declaration) {
	for _, dir := range dirs {
		if declared, _ := dir.Load(""); declared != nil {
			declarations = append(declarations, declared)
		}
	}
	return declarations
}

// amendAll tells the stateroot's declarations what a plan for /var has found out about their lingering
// paths. It comes before the plan is carried out, so that no crash has a rollback undo a --prune.
func amendAll(ctx context.Context, p *pass.Pass, stateroot string, plan *files.Plan) {
	amendments := plan.Amendments()
	for _, d := range p.Sysroot.Deployments {
		if len(amendments) > 0 && d.Stateroot == stateroot {
			amend(ctx, p, d, func(declared *files.Declaration) bool { return declared.Amend(amendments) })
		}
	}
}

// restamp lets revived paths linger again, so that later passes leave them alone.
func restamp(ctx context.Context, p *pass.Pass, d *sysroot.Deployment, revived []files.Entry, ledger *files.Ledger) {
	if len(revived) > 0 {
		amend(ctx, p, d, func(declared *files.Declaration) bool { return declared.Restamp(revived, ledger) })
	}
}

// amend stores a generation's declaration again if change reports that it has changed it.
func amend(ctx context.Context, p *pass.Pass, d *sysroot.Deployment, change func(*files.Declaration) bool) {
	dir := declarationOf(p, d)
	if declared, _ := dir.Load(""); declared != nil && change(declared) { // what needs a damaged one reports it
		p.Do(ctx, pass.Task{Resource: pass.ResourceOf(d), Run: func() error { return dir.Save(*declared, nil) }})
	}
}

// hasFailed picks the entries of the resources that have failed in this pass.
func hasFailed(p *pass.Pass) func(files.Entry) bool {
	return func(e files.Entry) bool {
		return slices.ContainsFunc(e.Claims, func(c files.Claim) bool { return p.Failed(pass.IDOf(c.Resource)) })
	}
}
