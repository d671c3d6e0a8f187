package edits

import (
	"context"
	"slices"

	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
)

// SaveOrphans sets aside the edits of which a generation that is about to go holds the only copy.
func SaveOrphans(ctx context.Context, p *pass.Pass, going *sysroot.Deployment, staying []*sysroot.Deployment) error {
	e, err := read(p, going)
	if err != nil {
		return err
	}
	all, err := e.kept()
	if err != nil {
		return err
	}
	staying = slices.DeleteFunc(slices.Clone(staying), func(d *sysroot.Deployment) bool { return d.Stateroot != going.Stateroot })
	// The records settle it for nearly all, so that no other /etc has to be read.
	var others []policy.Etc
	for _, d := range staying {
		history, _ := p.Records.History(string(pass.Name(d))).Load() // without it, more is set aside
		if d.Root == "" && slices.ContainsFunc(p.Lines, func(l *pass.Line) bool { return l.Target == d && l.Predecessor == going }) {
			return nil // a planned generation will get them all
		}
		others = append(others, policy.Etc{ID: pass.Name(d), History: history})
	}
	orphans := policy.Orphans(e.with(all), others)
	for i, d := range staying {
		if len(orphans) == 0 || d.Root == "" {
			continue
		}
		if other, err := read(p, d); err == nil { // one that cannot be read holds no copy
			others[i].Edits, _ = other.kept()
			orphans = policy.Orphans(e.with(all), others)
		}
	}
	// While a generation waits, no pass repairs a declared file of the running one.
	drifted := slices.DeleteFunc(e.drifted(), func(name string) bool {
		edit, _ := etcmerge.Fingerprints(e.Root, e.changesAt([]string{name})) // without it, the file is set aside
		return len(edit) > 0 && len(policy.Orphans(e.with(edit), others)) == 0
	})
	return setAside(ctx, p, e, append(e.originals(orphans), e.inPlace(drifted)...), "only generation "+going.String()+" had this edit")
}

// saveAbandoned is SaveOrphans for the generations that another tool has dropped from the stateroot of
// front. All that is left of their edits is those that declared files had replaced.
func saveAbandoned(ctx context.Context, p *pass.Pass, front *sysroot.Deployment) error {
	for _, id := range pass.Dropped(p, front.Stateroot) {
		ledger, _ := p.Upkeep.Ledgers.Open(p.Records.EtcLedger(id)) // a damaged one names no copies
		if !ledger.HasSaved() || pass.IsLedgerInUse(p, id) {
			continue
		}
		gone := &etc{Deployment: front, ledger: ledger, edits: policy.Edits{}}
		all, err := gone.kept()
		if err != nil {
			return err
		}
		var others []policy.Etc
		for _, d := range p.Sysroot.Deployments {
			if d.Stateroot != front.Stateroot {
				continue
			}
			if other, err := read(p, d); err == nil { // as in SaveOrphans
				edits, _ := other.kept()
				others = append(others, other.with(edits))
			}
		}
		orphans := policy.Orphans(policy.Etc{Edits: all}, others)
		if err := setAside(ctx, p, gone, gone.originals(orphans), "only a generation that another tool has dropped had this edit"); err != nil {
			return err
		}
		pass.ReleaseRecords(p, id)
		p.Untidy()
	}
	return nil
}
