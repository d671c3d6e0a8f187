package edits

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// reportMissed names the edits that were made after the last carry to the generation that now runs, as
// when the power fails. They are not carried now: the services have started without them.
func reportMissed(ctx context.Context, p *pass.Pass, from *sysroot.Deployment) error {
	record, _ := p.Records.Generation(p.Sysroot.Booted.ID()).Load() // whatever changes a damaged one reports it
	if from == nil || record.Carried == nil {
		return nil
	}
	left, err1 := read(p, from)
	running, err2 := read(p, p.Sysroot.Booted)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	all, err := left.withDrift()
	if err != nil {
		return err
	}
	had := record.Carried.Changes.With(record.Carried.Hidden)
	missed := slices.DeleteFunc(slices.Sorted(maps.Keys(had.With(all))), func(name string) bool {
		_, declaredHere := running.ledger.Lookup(name)
		isOnlyDrift := declaredHere && had[name] == left.edits[name]
		return had[name] == all[name] || running.edits[name] == all[name] || isOnlyDrift
	})
	if len(missed) == 0 {
		return nil
	}
	noteFor(p, running.Deployment)(fmt.Sprintf("the machine left %s before its last edits were carried, so they are missing here: %s", from, someOf(missed)))
	if err := setAside(ctx, p, left, left.inPlace(missed), "it was edited in "+from.String()+" just before the machine left that, and was not carried"); err != nil {
		return err
	}
	// A later look at that entry must not bring them over what has been edited here since.
	left.edits = all
	return p.Try(ctx, pass.Task{Resource: pass.SysrootID, Run: func() error {
		return errors.Join(left.leave(p), noteAccounts(p, from, running.Deployment))
	}})
}

func someOf(paths []string) string {
	const most = 10
	if len(paths) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(paths[:most], ", "), len(paths)-most)
	}
	return strings.Join(paths, ", ")
}
