package deployment

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"
	"time"

	"reconcile/internal/boot/kernel"
	"reconcile/internal/node/records"
	"reconcile/internal/pass"
)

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
		action := pass.Action{Verb: pass.Remove, Target: "the record of rollbacks", Reason: "--retry"}
		return !w.do(ctx, func() error { return file.Save(slices.DeleteFunc(all, isOwn)) }, action), nil
	}
	i := slices.IndexFunc(all, func(r records.Rejection) bool {
		if args := kernel.ParseArgs(r.Args); r.Inputs.IsZero() {
			return isOwn(r) && r.Content == w.Base.Root.ContentChecksum() && slices.Equal(kernel.Converge(args, nil, w.declaredArgs()), args)
		}
		return isOwn(r) && r.Inputs == w.Inputs
	})
	if i >= 0 {
		w.Rejected = fmt.Sprintf("this was rolled back on %s (%s), and is not tried again until its inputs change, or with --retry", all[i].Time.Format(time.DateTime), all[i].Reason)
		w.pass.Note(w.ID(), w.Rejected)
	}
	return i >= 0, nil
}
