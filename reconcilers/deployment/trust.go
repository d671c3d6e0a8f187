package deployment

import (
	"context"
	"fmt"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/pull"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// hasUnprovenBase reports whether a generation would be the first to run its base. Until then that is
// verified on every pass, since its key may be revoked meanwhile.
func hasUnprovenBase(p *pass.Pass, d *sysroot.Deployment) bool {
	booted := p.Sysroot.Booted
	return booted != nil && pass.OriginOf(d).Base != pass.OriginOf(booted).Base && pass.SurveyOf(p).AwaitsFirstBoot(pass.Name(d))
}

// checkTrust keeps the machine from rebooting into a default whose commit the declared keys do not accept.
// w is the default Line.
func (w work) checkTrust(ctx context.Context) {
	p, d := w.pass, w.pass.Sysroot.Default()
	// A Line that has got what it declares has verified that.
	if w.IsActive() && !w.IsHeld() && w.Target == d || d == nil || !hasUnprovenBase(p, d) {
		pass.NoteTrust(ctx, p, true)
		return
	}
	origin := pass.OriginOf(d)
	from, _ := repo.ParseRefspec(d.Origin.Get("origin", "refspec")) // one that is none has no remote
	id := v1.ID{Kind: v1.KindRemote, Name: from.Remote}
	if from.Remote != "" && origin.Deployment != "" && !p.Desired.Declares(id) {
		id.Name = w.Spec.Source.Remote // it may have been renamed
	}
	if !p.Desired.Declares(id) {
		return // what was last known stands
	}
	commit, err := pull.StoredCommit(p.Objects(), origin.Base)
	if p.Desired.Failed(id) {
		err = fmt.Errorf("its commit cannot be verified, because %s failed", id)
	} else if err == nil {
		err = p.Desired.Remotes[id.Name].Verify(commit, "")
	}
	if pass.NoteTrust(ctx, p, err == nil); err != nil {
		p.Note(w.ID(), fmt.Sprintf("generation %s waits for its first boot, but %v", d, err))
	}
}
