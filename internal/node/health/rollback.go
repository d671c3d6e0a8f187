package health

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"reconcile/internal/node/edits"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// maxRejections bounds the record of what was rolled back.
const maxRejections = 50

// ErrNoFallback says that there is nothing to roll back to.
var ErrNoFallback = errors.New("there is no other generation to roll back to")

// Reject rejects a generation and, if it is the default, makes the last healthy one the default.
func Reject(ctx context.Context, p *pass.Pass, bad *sysroot.Deployment, reason string) error {
	list := slices.Clone(p.Sysroot.Deployments)
	if list[0] == bad {
		good := p.LastHealthy(bad, list)
		if good == nil {
			return ErrNoFallback
		}
		list = slices.Insert(slices.DeleteFunc(list, func(d *sysroot.Deployment) bool { return d == good }), 0, good)
	}
	origin, file := pass.OriginOf(bad), p.Records.Generation(bad.ID())
	record, err := file.Load()
	if err != nil {
		return err
	}
	base, _ := p.Stored(origin.Base) // a damaged repository must not stand in the way of a rollback
	rejection := records.Rejection{
		Deployment: origin.Deployment, Generation: bad.ID(), Inputs: record.Inputs,
		Content: base.Root.ContentChecksum(), Args: bad.Args.String(), Reason: reason, Time: time.Now().UTC().Truncate(time.Second),
	}
	action := pass.Action{Verb: pass.Promote, Target: "back to generation " + list[0].String(), Reason: fmt.Sprintf("%s is rejected: %s", bad, reason)}
	return p.Try(ctx, pass.Task{Resource: pass.ResourceOf(bad), Actions: []pass.Action{action}, Run: func() error {
		// The rejection comes first: without it, the next pass would undo the switch. The verdict
		// comes last: until it is given, the health check is made again, and this with it.
		err := p.Records.Rejections().Update(func(all *[]records.Rejection) {
			*all = slices.DeleteFunc(*all, func(r records.Rejection) bool {
				return r.Generation == rejection.Generation && r.Inputs == rejection.Inputs
			})
			*all = append((*all)[max(len(*all)-maxRejections+1, 0):], rejection)
		})
		if err == nil && !slices.Equal(list, p.Sysroot.Deployments) {
			err = p.SwitchTo(ctx, list)
		}
		if err != nil {
			return err
		}
		return Conclude(p, bad, records.Unhealthy)
	}})
}

// Conclude ends a generation's trial. Only a task's Run may call it.
func Conclude(p *pass.Pass, d *sysroot.Deployment, verdict records.Health) error {
	if err := p.Sysroot.Counters().Disarm(d.ID()); err != nil {
		return err
	}
	record, err := p.Records.Generation(d.ID()).Load()
	if err != nil {
		return err
	}
	record.Health = verdict
	return edits.StartRecords(p, d, d, record)
}
