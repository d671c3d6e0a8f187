package deployment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"time"

	v1 "reconcile/api/v1"
	"reconcile/internal/boot/kernel"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/reconcilers"
)

// maxRejections bounds the record of what was rolled back.
const maxRejections = 50

// IDOf returns the resource that a report names for a deployment.
func IDOf(d *sysroot.Deployment) v1.ID {
	if name := reconcilers.OriginOf(d).Deployment; name != "" {
		return v1.ID{Kind: v1.KindDeployment, Name: name}
	}
	return reconcilers.SysrootID
}

// ErrNoFallback says that there is nothing to roll back to.
var ErrNoFallback = errors.New("there is no other generation to roll back to")

// RollBack rejects a generation and, if it is the default, makes the last healthy one the default.
func RollBack(ctx context.Context, p *reconcilers.Pass, bad *sysroot.Deployment, reason string) error {
	list := slices.Clone(p.Sysroot.Deployments)
	if list[0] == bad {
		good := p.LastHealthy(bad, list)
		if good == nil {
			return ErrNoFallback
		}
		list = slices.Insert(slices.DeleteFunc(list, func(d *sysroot.Deployment) bool { return d == good }), 0, good)
	}
	origin, file := reconcilers.OriginOf(bad), p.Records.Generation(bad.ID())
	record, err := file.Load()
	if err != nil {
		return err
	}
	base, _ := p.Stored(origin.Base) // a damaged repository must not stand in the way of a rollback
	rejection := records.Rejection{
		Deployment: origin.Deployment, Generation: bad.ID(), Inputs: record.Inputs,
		Content: base.Root.ContentChecksum(), Args: bad.Args.String(), Reason: reason, Time: time.Now().UTC().Truncate(time.Second),
	}
	action := reconcilers.Action{Verb: reconcilers.Promote, Target: "back to generation " + list[0].String(), Reason: fmt.Sprintf("%s is rejected: %s", bad, reason)}
	return p.Try(ctx, reconcilers.Task{Resource: IDOf(bad), Actions: []reconcilers.Action{action}, Run: func() error {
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
		return Judge(p, bad, records.Unhealthy)
	}})
}

// Judge ends a generation's trial. Only a task's Run may call it.
func Judge(p *reconcilers.Pass, d *sysroot.Deployment, verdict records.Health) error {
	if err := p.Sysroot.Counters().Disarm(d.ID()); err != nil {
		return err
	}
	record, err := p.Records.Generation(d.ID()).Load()
	if err != nil {
		return err
	}
	record.Health = verdict
	return startRecords(p, d, d, record)
}

// isRejected reports whether the Line asks for what was rolled back. --retry forgets its rejections.
func (w work) isRejected(ctx context.Context) (bool, error) {
	file := w.pass.Records.Rejections()
	all, err := file.Load()
	isOwn := func(r records.Rejection) bool {
		return path.Dir(r.Generation) == w.Spec.Stateroot && cmp.Or(r.Deployment, w.Metadata.Name) == w.Metadata.Name
	}
	if err != nil || !slices.ContainsFunc(all, isOwn) {
		return false, err
	}
	if w.pass.Retry {
		action := reconcilers.Action{Verb: reconcilers.Remove, Target: "the record of rollbacks", Reason: "--retry"}
		return !w.do(ctx, func() error { return file.Save(slices.DeleteFunc(all, isOwn)) }, action), nil
	}
	i := slices.IndexFunc(all, func(r records.Rejection) bool {
		if args := kernel.ParseArgs(r.Args); r.Inputs.IsZero() {
			return isOwn(r) && r.Content == w.Base.Root.ContentChecksum() && slices.Equal(kernel.Converge(args, nil, w.declaredArgs()), args)
		}
		return isOwn(r) && r.Inputs == w.Inputs
	})
	if i >= 0 {
		w.pass.Note(w.ID(), fmt.Sprintf("this was rolled back on %s (%s), and is not tried again until its inputs change, or with --retry", all[i].Time.Format(time.DateTime), all[i].Reason))
	}
	return i >= 0, nil
}
