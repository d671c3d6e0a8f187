package pass

import (
	"cmp"
	"path/filepath"
	"slices"

	"reconcile/internal/config/files"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/policy"
)

// EtcLedger returns the folder of the ledger that holds for a deployment's /etc, or "" for none.
func (p *Pass) EtcLedger(d *sysroot.Deployment) string {
	if d == nil {
		return ""
	}
	return p.Records.EtcLedger(ledgerOwner(p, d))
}

// ledgerOwner names the generation whose ledger holds for a deployment. One that another tool made has
// no ledger, but has inherited the files of the generation that was running.
func ledgerOwner(p *Pass, d *sysroot.Deployment) string {
	at := slices.Index(p.Sysroot.Deployments, d)
	if at < 0 || p.Records.Generation(d.ID()).Exists() {
		return d.ID()
	}
	candidates := p.Sysroot.Deployments[at:]
	if slices.Contains(candidates, p.Sysroot.Booted) {
		candidates = append([]*sysroot.Deployment{p.Sysroot.Booted}, candidates...)
	}
	for _, older := range candidates {
		if older.Stateroot == d.Stateroot && p.Records.Generation(older.ID()).Exists() {
			return older.ID()
		}
	}
	return droppedAncestor(p, d)
}

// droppedAncestor looks among the generations that have left the menu and still have records.
func droppedAncestor(p *Pass, d *sysroot.Deployment) string {
	var dropped []policy.Dropped
	for _, id := range p.Records.Generations(d.Stateroot) {
		if slices.ContainsFunc(p.Sysroot.Deployments, func(listed *sysroot.Deployment) bool { return listed.ID() == id }) {
			continue
		}
		// A damaged record reads as an empty one, which tells nothing.
		ledger, _ := p.Upkeep.Ledgers.Open(p.Records.EtcLedger(id))
		history, _ := p.Records.History(id).Load()
		record, _ := p.Records.Generation(id).Load()
		g := policy.Dropped{ID: policy.ID(id), From: history.From, Health: record.Health}
		g.Same, g.Other = ledger.Compare(files.NewDisk(filepath.Join(d.Root, "etc"), "/etc"))
		dropped = append(dropped, g)
	}
	return cmp.Or(string(policy.Ancestor(dropped)), d.ID())
}
