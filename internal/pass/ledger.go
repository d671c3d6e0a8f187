package pass

import (
	"path/filepath"
	"slices"

	"reconcile/internal/config/files"
	"reconcile/internal/ostree/sysroot"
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

// droppedAncestor picks, of the generations that have left the menu and still have records, the one of
// whose declared files a deployment has most. If it has none, that is the deployment itself.
func droppedAncestor(p *Pass, d *sysroot.Deployment) string {
	best, most := d.ID(), 0
	for _, id := range p.Records.Generations(d.Stateroot) {
		if slices.ContainsFunc(p.Sysroot.Deployments, func(listed *sysroot.Deployment) bool { return listed.ID() == id }) {
			continue
		}
		ledger, _ := p.Upkeep.Ledgers.Open(p.Records.EtcLedger(id)) // a damaged one matches nothing
		if count := ledger.Matches(files.NewDisk(filepath.Join(d.Root, "etc"), "/etc")); count > most {
			best, most = id, count
		}
	}
	return best
}
