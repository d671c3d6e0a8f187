package deployment

import (
	"context"
	"fmt"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/pull"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// hasUnprovenBase reports whether a generation would be the first to run its base. Until then that is
// verified on every pass, since its key may be revoked meanwhile.
func hasUnprovenBase(p *pass.Pass, d *sysroot.Deployment) bool {
	if p.Sysroot.Booted == nil || d == p.Sysroot.Booted {
		return false
	}
	survey, base := pass.SurveyOf(p), pass.OriginOf(d).Base
	return !slices.ContainsFunc(p.Sysroot.Deployments, func(other *sysroot.Deployment) bool {
		return pass.OriginOf(other).Base == base && !survey.AwaitsFirstBoot(pass.Name(other))
	})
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
	mayBeRenamed := from.Remote != "" && origin.Deployment != "" && !p.Desired.Declares(id)
	// `ostree` can deploy what it has pulled without naming the remote.
	tip, _ := p.Sysroot.Repo.ReadRef(repo.Refspec{Remote: w.Spec.Source.Remote, Ref: w.Spec.Source.Ref}) // a missing one is zero
	if mayBeRenamed || from.Remote == "" && origin.Base == tip {
		id.Name = w.Spec.Source.Remote
	}
	if !p.Desired.Declares(id) {
		return // what was last known stands
	}
	err := verifyBase(p, d, id)
	if pass.NoteTrust(ctx, p, err == nil); err != nil {
		p.Note(w.ID(), fmt.Sprintf("generation %s waits for its first boot, but %v", d, err))
	}
}

// verifyBase checks the stored signatures of a generation's base with the keys of a declared Remote.
func verifyBase(p *pass.Pass, d *sysroot.Deployment, remote v1.ID) error {
	if p.Desired.Failed(remote) {
		return fmt.Errorf("its commit cannot be verified, because %s failed", remote)
	}
	commit, err := pull.StoredCommit(p.Objects(), pass.OriginOf(d).Base)
	if err != nil {
		return err
	}
	return p.Desired.Remotes[remote.Name].Verify(commit, "")
}

// wouldPromoteDistrusted reports whether to keep the Line's base would make a commit the default that
// its Remote does not accept.
func (w work) wouldPromoteDistrusted(remote v1.ID) bool {
	p, head := w.pass, w.Head()
	return head != nil && p.IsDefault(w.Line) && head != p.Sysroot.Default() && hasUnprovenBase(p, head) && verifyBase(p, head, remote) != nil
}
