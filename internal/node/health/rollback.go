package health

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"reconcile/internal/node/edits"
	"reconcile/internal/node/numbers"
	"reconcile/internal/node/records"
	"reconcile/internal/node/upkeep"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
)

// maxRejections bounds the record of what was rolled back.
const maxRejections = 50

// ErrNoFallback says that there is nothing to roll back to.
var ErrNoFallback = errors.New("there is no other generation to roll back to")

// Reject rejects a generation and, if it is the default, makes the last healthy one the default, with
// the /var files that were declared for that.
func Reject(ctx context.Context, p *pass.Pass, bad *sysroot.Deployment, reason string) error {
	edits.NoteLeft(ctx, p) // an earlier pass may have died before it could
	survey := pass.SurveyOf(p)
	menu, possible := survey.RollBack(pass.Name(bad))
	if !possible {
		return ErrNoFallback
	}
	list, wasDefault := survey.Deployments(menu.IDs()), bad == p.Sysroot.Default()
	rejection, err := rejectionOf(p, bad, reason)
	if err != nil {
		return err
	}
	earlier, _ := p.Records.Rejections().Load() // remember deals with a damaged one
	rejection.Others = survey.Bystanders(pass.Name(bad), earlier)
	if wasDefault {
		base, _ := p.Stored(pass.OriginOf(list[0]).Base) // as in rejectionOf
		rejection.IsRebuild = !rejection.Result.IsZero() && rejection.Result == menu[0].Result && hasOtherTree(p, bad, list[0])
		rejection = rejection.Narrowed(survey.Menu[0], menu[0], base.Root.ContentChecksum())
	}
	action := pass.Action{Verb: pass.Promote, Target: "back to generation " + list[0].String(), Reason: fmt.Sprintf("%s is rejected: %s", bad, reason)}
	err = p.Try(ctx, pass.Task{Resource: pass.ResourceOf(bad), Actions: []pass.Action{action}, Run: func() error {
		// The rejection comes first: without it, the next pass would undo the switch. The verdict
		// comes last: until it is given, the health check is made again, and this with it.
		err := remember(p, rejection)
		if err == nil && wasDefault {
			err = switchBack(ctx, p, list, rejection)
		}
		if err != nil {
			return err
		}
		return Conclude(p, bad, policy.Unhealthy)
	}})
	if err == nil && wasDefault {
		if list[0] != p.Sysroot.Booted {
			edits.NoteLeft(ctx, p)
		}
		upkeep.RollBack(ctx, p, list[0])
	}
	return err
}

func rejectionOf(p *pass.Pass, bad *sysroot.Deployment, reason string) (policy.Rejection, error) {
	origin := pass.OriginOf(bad)
	record, err := p.Records.Generation(bad.ID()).Load()
	base, _ := p.Stored(origin.Base) // a damaged repository must not stand in the way of a rollback
	return policy.Rejection{
		Deployment: origin.Deployment, Generation: bad.ID(), Result: record.Result, Awaited: record.Awaited, Inputs: record.Inputs,
		Content: base.Root.ContentChecksum(), Args: bad.Args.String(), Reason: reason, Time: time.Now().UTC().Truncate(time.Second),
	}, err
}

func hasOtherTree(p *pass.Pass, bad, good *sysroot.Deployment) bool {
	if !pass.IsBuiltHere(bad) || bad.Stateroot != good.Stateroot {
		return false
	}
	first, err1 := p.Stored(bad.Commit)
	second, err2 := p.Stored(good.Commit)
	return err1 == nil && err2 == nil && first.Root != second.Root
}

func remember(p *pass.Pass, rejection policy.Rejection) error {
	return p.Records.Rejections().Update(func(all *[]policy.Rejection) {
		*all = slices.DeleteFunc(*all, func(r policy.Rejection) bool {
			return r.Generation == rejection.Generation && r.Inputs == rejection.Inputs
		})
		*all = append((*all)[max(len(*all)-maxRejections+1, 0):], rejection)
	})
}

// switchBack lets nothing but the switch itself stand in the way of a rollback.
func switchBack(ctx context.Context, p *pass.Pass, list []*sysroot.Deployment, rejection policy.Rejection) error {
	good := list[0]
	if err := edits.NoteRollback(ctx, p, good); err != nil {
		p.Note(pass.ResourceOf(good), "what is edited in /etc from now on is not carried to it: "+err.Error())
	}
	if err := numbers.NoteRollback(p, p.Sysroot.Default(), good); err != nil {
		p.Note(pass.ResourceOf(good), "the folders of the accounts that go are not on record: "+err.Error())
	}
	if err := p.SwitchTo(ctx, list); err != nil {
		return err
	}
	p.Carrying = pass.InStep
	// What another tool made without a manifest asking for it says nothing about the manifests.
	if rejection.Inputs.IsZero() {
		return nil
	}
	err := p.Records.Held().Save(rejection.Explain())
	if p.Records.Status().Exists() {
		revision, _ := p.Records.Revision(good.ID()).Load() // without it, no revision is known to be applied
		err = errors.Join(err, p.Records.Status().Update(func(s *records.Status) { s.Revision = revision }))
	}
	if err != nil {
		p.Fail(pass.SysrootID, err)
	}
	return nil
}

// Conclude ends a generation's trial. Only a task's Run may call it.
func Conclude(p *pass.Pass, d *sysroot.Deployment, verdict policy.Health) error {
	if err := p.Sysroot.Counters().Disarm(d.ID()); err != nil {
		return err
	}
	return pass.UpdateRecord(p, d, func(g *records.Generation) { g.Health = verdict })
}
