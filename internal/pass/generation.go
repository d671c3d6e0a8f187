package pass

import (
	"errors"
	"os"
	"slices"

	"reconcile/internal/boot/kernel"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/sys/filetree"
)

// OwnedArgs returns the arguments that were declared for d or, if another tool made it and we have
// not seen it before, for the generation that it has inherited its own from.
func OwnedArgs(p *Pass, d *sysroot.Deployment) kernel.Args {
	list := p.Sysroot.Deployments
	for _, older := range list[max(slices.Index(list, d), 0):] {
		if older.Stateroot != d.Stateroot {
			continue
		}
		if origin := OriginOf(older); origin.Deployment != "" {
			return origin.Args
		}
		if file := p.Records.Generation(older.ID()); file.Exists() {
			record, _ := file.Load() // whatever changes a damaged one reports it
			return record.AdoptedArgs
		}
	}
	return nil
}

// StartRecords gives d its own records, with the ledger of the deployment whose /etc it has got.
func StartRecords(p *Pass, d, from *sysroot.Deployment, record records.Generation) error {
	return startRecords(p, d, p.EtcLedger(from), d == from, record)
}

// AdoptCopy is StartRecords for a deployment that another tool has made from a known one.
func AdoptCopy(p *Pass, d, from *sysroot.Deployment) error {
	return startRecords(p, d, p.EtcLedger(from), true, records.Generation{AdoptedArgs: OwnedArgs(p, from)})
}

func startRecords(p *Pass, d *sysroot.Deployment, inherited string, isInMenu bool, record records.Generation) error {
	store := p.Records
	if own := store.EtcLedger(d.ID()); inherited != own {
		stale := store.GenerationDir(d.ID()) // an earlier generation may have had the same name
		if isInMenu {
			stale = own
		}
		if err := errors.Join(filetree.Remove(stale), os.MkdirAll(store.GenerationDir(d.ID()), 0o700)); err != nil {
			return err
		}
		if filetree.Exists(inherited) {
			if err := filetree.Replace(inherited, own, isInMenu); err != nil {
				return err
			}
		}
	}
	if err := os.MkdirAll(store.GenerationDir(d.ID()), 0o700); err != nil {
		return err
	}
	if err := store.Birth(d.ID()).Create(birthOf(p, d)); err != nil {
		return err
	}
	if !isInMenu {
		return store.Generation(d.ID()).Create(record)
	}
	return store.Generation(d.ID()).Save(record)
}

// UpdateRecord changes a deployment's record. One that another tool made gets its first. Only a
// task's Run may call it.
func UpdateRecord(p *Pass, d *sysroot.Deployment, change func(*records.Generation)) error {
	if file := p.Records.Generation(d.ID()); file.Exists() {
		return file.Update(change)
	}
	record := records.Generation{AdoptedArgs: OwnedArgs(p, d)}
	change(&record)
	return StartRecords(p, d, d, record)
}
