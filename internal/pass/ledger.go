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

// Dropped lists the generations of a stateroot that have left the menu and still have records.
func Dropped(p *Pass, stateroot string) []string {
	return slices.DeleteFunc(p.Records.Generations(stateroot), func(id string) bool {
		return isNew(p, id) || slices.ContainsFunc(p.Sysroot.Deployments, func(listed *sysroot.Deployment) bool { return listed.ID() == id })
	})
}

// isNew reports whether a generation is being built in this pass.
func isNew(p *Pass, id string) bool {
	return slices.ContainsFunc(p.Lines, func(l *Line) bool { return l.IsNew && l.Target != nil && l.Target.Root != "" && l.Target.ID() == id })
}

// Reserved lists the dropped generations whose records are still needed. A new one must have another ID.
func Reserved(p *Pass, stateroot string) []string {
	return slices.DeleteFunc(Dropped(p, stateroot), func(id string) bool { return !needsRecords(p, id) })
}

// IsLedgerInUse reports whether the ledger of a dropped generation holds for a deployment of the menu.
func IsLedgerInUse(p *Pass, id string) bool {
	return slices.ContainsFunc(p.Sysroot.Deployments, func(d *sysroot.Deployment) bool { return ledgerOwner(p, d) == id })
}

// ReleaseRecords says that the records of a generation hold the only copy of no local file.
func ReleaseRecords(p *Pass, id string) {
	p.released = append(p.released, id)
}

// needsRecords reports whether the records of a generation that has left the menu must stay.
func needsRecords(p *Pass, id string) bool {
	ledger, _ := p.Upkeep.Ledgers.Open(p.Records.EtcLedger(id)) // a damaged one names no copies
	return ledger.HasSaved() && !isNew(p, id) && !slices.Contains(p.released, id) || IsLedgerInUse(p, id)
}

func droppedAncestor(p *Pass, d *sysroot.Deployment) string {
	var dropped []policy.Dropped
	for _, id := range Dropped(p, d.Stateroot) {
		// A damaged record reads as an empty one, which tells nothing.
		ledger, _ := p.Upkeep.Ledgers.Open(p.Records.EtcLedger(id))
		history, _ := p.Records.History(id).Load()
		record, _ := p.Records.Generation(id).Load()
		if history.From == Name(d) {
			continue // it came later, or its build failed
		}
		g := policy.Dropped{ID: policy.ID(id), From: history.From, Health: record.Health, NeverRan: record.Carried != nil && record.Carried.NeverRan}
		g.Same, g.Other = ledger.Compare(files.NewDisk(filepath.Join(d.Root, "etc"), "/etc"))
		dropped = append(dropped, g)
	}
	return cmp.Or(string(policy.Ancestor(dropped)), d.ID())
}
