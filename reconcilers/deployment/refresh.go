package deployment

import (
	"bytes"
	"context"
	"fmt"
	"reflect"

	"reconcile/internal/node/edits"
	"reconcile/internal/ostree/keyfile"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
)

// reuse readies a generation that serves as it is. The default gets its edits before its declared
// files, whose owners may be accounts that come with them.
func (w work) reuse(ctx context.Context) error {
	if w.pass.IsDefault(w.Line) {
		switch err := edits.Carry(ctx, w.pass, w.Target); {
		case err != nil && w.Target != w.pass.Sysroot.Default():
			return err
		case err != nil:
			w.pass.Fail(w.ID(), err)
			w.pass.Carrying = pass.OutOfStep
		}
	}
	return w.refresh(ctx)
}

// refresh updates what is written about a generation that serves as it is.
func (w work) refresh(ctx context.Context) error {
	d := w.Target
	isOurs := pass.OriginOf(d).Deployment != ""
	// One that another tool made is left as it is, and gets only a record.
	if origin := d.Origin.Clone(); isOurs && !w.IsHeld() {
		if w.setOrigin(origin); !bytes.Equal(origin.Bytes(), d.Origin.Bytes()) {
			var actions []pass.Action
			switch before, after := followed(d.Origin), followed(origin); {
			case before == after:
			case after == before+" held at "+w.Base.Sum.String() && w.isBehindRef():
				// As after a rollback, the node stands there already, and the manifests only say so.
				w.pass.Note(w.ID(), "its ref has moved on, so the origin of "+d.String()+" names the commit at which it stays")
			default:
				actions = []pass.Action{{Verb: pass.Update, Target: "the origin of " + d.String(), Details: []string{fmt.Sprintf("%s -> %s", before, after)}}}
			}
			w.do(ctx, func() error {
				d.Origin = origin
				return d.WriteOrigin()
			}, actions...)
		}
	}
	file := w.pass.Records.Generation(d.ID())
	old, err := file.Load()
	if err != nil {
		return err
	}
	record := old
	if !isOurs {
		record.AdoptedArgs = w.declaredArgs()
	}
	if !w.IsHeld() {
		w.noteContent(&record)
		record.Secrets = w.secrets(old.Secrets)
	}
	record.Checks = w.checks()
	record.Health = pass.TrialOf(w.pass, d, len(record.Checks) > 0)
	// A default that is waiting already gets no switch, which would have GRUB count its boots.
	if s := w.pass.Sysroot; old.Health != policy.OnTrial && record.Health == policy.OnTrial && d == s.Default() && d != s.Booted {
		w.do(ctx, func() error {
			w.pass.Untidy()
			return s.Counters().Arm(d.ID())
		})
	}
	if old.Health != policy.OnTrial && record.Health == policy.OnTrial && d == w.pass.Sysroot.Booted {
		w.pass.Note(w.ID(), "another tool made generation "+d.String()+", so it is on trial now; the next pass, or `reconcile health`, runs its checks")
	}
	switch {
	case !file.Exists():
		w.do(ctx, func() error { return pass.StartRecords(w.pass, d, d, record) })
	case !reflect.DeepEqual(old, record):
		w.do(ctx, func() error {
			if old.Health == policy.OnTrial && record.Health == "" {
				if err := w.pass.Sysroot.Counters().Disarm(d.ID()); err != nil {
					return err
				}
			}
			return file.Save(record)
		})
	}
	return nil
}

// isBehindRef reports whether the Line's ref leads to another commit than its base.
func (w work) isBehindRef() bool {
	spec, _ := repo.ParseRefspec(pass.RefspecOf(w.Line)) // validation has checked it
	tip, err := w.pass.Sysroot.Repo.ResolveRef(spec)
	return err == nil && !tip.IsZero() && tip != w.Base.Sum
}

// followed says what an origin has `ostree` follow.
func followed(origin *keyfile.File) string {
	if commit := origin.Get("origin", "override-commit"); commit != "" {
		return origin.Get("origin", "refspec") + " held at " + commit
	}
	return origin.Get("origin", "refspec")
}
