package pass

import (
	"context"
	"os"
	"path/filepath"

	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// ostree gives a new deployment the name of one that it has dropped, whose records may still be there.

func birthOf(p *Pass, d *sysroot.Deployment) records.Birth {
	return records.Birth{Deployment: inode.BirthTime(d.Root), Records: inode.BirthTime(p.Records.GenerationDir(d.ID()))}
}

// isNamesake reports whether a deployment's records are those of an earlier one. A copy of the whole
// sysroot does not look so, since its records are new too.
func isNamesake(p *Pass, d *sysroot.Deployment) bool {
	then, _ := p.Records.Birth(d.ID()).Load() // a damaged one proves nothing
	if then.Records == 0 {
		return false
	}
	now := birthOf(p, d)
	return now.Records == then.Records && now.Deployment != then.Deployment
}

// noteBirths gives the generations that an earlier version has built the record that isNamesake needs.
func noteBirths(ctx context.Context, p *Pass) {
	for _, d := range p.Sysroot.Deployments {
		if file := p.Records.Birth(d.ID()); IsBuiltHere(d) && !file.Exists() && p.Records.Generation(d.ID()).Exists() {
			p.Do(ctx, Task{Resource: SysrootID, Run: func() error { return file.Save(birthOf(p, d)) }})
		}
	}
}

// retireNamesakes gives the records of an earlier namesake a name that no deployment can have. They are then those of a dropped generation.
func retireNamesakes(ctx context.Context, p *Pass) bool {
	for _, d := range p.Sysroot.Deployments {
		if !isNamesake(p, d) {
			continue
		}
		action := Action{Verb: Clean, Target: "the records of an earlier " + d.String(), Reason: "another tool has deployed under its name again"}
		retire := func() error {
			from := p.Records.GenerationDir(d.ID())
			to := from + "-former"
			for filetree.Exists(to) {
				to += "-former"
			}
			p.Untidy()
			if err := os.Rename(from, to); err != nil {
				return err
			}
			return durable.SyncDir(filepath.Dir(to))
		}
		if !p.Do(ctx, Task{Resource: SysrootID, Actions: []Action{action}, Run: retire}) {
			return false
		}
	}
	return true
}
