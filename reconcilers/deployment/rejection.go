package deployment

import (
	"cmp"
	"context"
	"path"
	"reflect"
	"slices"
	"strings"

	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
)

// checkRejections marks the Line as rejected if it asks for what was rolled back. It forgets the
// rejections that have ended, and with --retry all those of the Line.
func (w work) checkRejections(ctx context.Context) error {
	file := w.pass.Records.Rejections()
	all, err := file.Load()
	if err != nil || len(all) == 0 {
		return err
	}
	survey := pass.SurveyOf(w.pass)
	inUse := survey.InUse(policy.Line{Stateroot: w.Spec.Stateroot, IsDefault: w.pass.IsDefault(w.Line)}, pass.Name(w.Head()))
	var kept []policy.Rejection
	reason := "--retry"
	for _, r := range all {
		isOwn := path.Dir(r.Generation) == w.Spec.Stateroot && cmp.Or(r.Deployment, w.Metadata.Name) == w.Metadata.Name
		covers, ruling := r.Covers(w.Content), survey.Rule(r, w.Content, inUse)
		switch {
		case w.pass.Retry && (covers || isOwn):
			continue
		case covers && ruling == policy.Ends:
			reason = "generation " + survey.Deployment(inUse.ID).String() + " has the same system, and has proved good"
			continue
		case covers && ruling == policy.Holds:
			w.Rejected = r.Explain()
		}
		// Without this digest, a renaming would lift it, or a change of files would not.
		if covers && r.Result.IsZero() {
			r.Result = w.Content.Result
		}
		// The rollback has not changed what is declared, so a return to the earlier content is a person's doing.
		if w.Content.GoesBack && r.Result == w.Content.Result && survey.Booted != policy.ID(r.Generation) {
			r.Awaited = object.Checksum{}
		}
		kept = append(kept, r)
	}
	if w.Rejected != "" {
		w.pass.Note(w.ID(), w.Rejected)
	}
	var actions []pass.Action
	if len(kept) < len(all) {
		actions = []pass.Action{{Verb: pass.Remove, Target: "the record of rollbacks", Reason: reason}}
	}
	if !reflect.DeepEqual(kept, all) {
		w.do(ctx, func() error { return file.Save(kept) }, actions...)
	}
	return nil
}

func anyRejection(p *pass.Pass, matches func(policy.Rejection) bool) bool {
	all, _ := p.Records.Rejections().Load() // checkRejections reports a damaged one
	return slices.ContainsFunc(all, matches)
}

// hasRejection reports whether a generation of the stateroot is on record as rolled back.
func hasRejection(p *pass.Pass, stateroot string) bool {
	return anyRejection(p, func(r policy.Rejection) bool { return path.Dir(r.Generation) == stateroot })
}

// wasRolledBack reports whether a generation of a deployment's commit is.
func wasRolledBack(p *pass.Pass, d *sysroot.Deployment) bool {
	return anyRejection(p, func(r policy.Rejection) bool { return strings.HasPrefix(path.Base(r.Generation), d.Commit.String()) })
}
