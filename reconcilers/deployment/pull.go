package deployment

import (
	"context"
	"fmt"
	"slices"
	"time"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/pull"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

func (w work) pull(ctx context.Context) error {
	source := w.Spec.Source
	id := v1.ID{Kind: v1.KindRemote, Name: source.Remote}
	if w.pass.Failed(id) {
		return w.keepBase(id, nil)
	}
	puller := puller{work: w, remote: w.pass.Desired.Remotes[source.Remote]}
	defer puller.close()
	if err := puller.run(ctx); err != nil {
		err = fmt.Errorf("pull %s: %w", pass.RefspecOf(w.Line), err)
		if w.wouldPromoteDistrusted(id) {
			return err
		}
		return w.keepBase(w.ID(), err)
	}
	return nil
}

// puller connects to the remote only if it has to: a commit that is held and stored needs no network.
type puller struct {
	work
	remote pull.Remote
	client *pull.Client
}

func (p *puller) dial(ctx context.Context) (err error) {
	if p.client == nil {
		p.client, err = pull.Dial(ctx, p.remote)
	}
	return err
}

func (p *puller) close() {
	if p.client != nil {
		p.client.Close()
	}
}

func (p *puller) run(ctx context.Context) error {
	source := p.Spec.Source
	sum, _ := object.ParseChecksum(source.Commit) // none gives zero
	if sum.IsZero() {
		err := p.dial(ctx)
		if err == nil {
			sum, err = p.client.Resolve(ctx, source.Ref)
		}
		if err != nil {
			return err
		}
	}
	if sum == p.headBase() && (!p.pass.IsDefault(p.Line) || !hasUnprovenBase(p.pass, p.Head())) {
		return p.follow(ctx, sum)
	}
	// A commit that is stored may have come from elsewhere, or before the keys changed.
	commit, err := pull.StoredCommit(p.pass.Objects(), sum)
	stored := err == nil && p.pass.HasCommit(sum) && p.remote.Verify(commit, source.Ref) == nil
	if !stored {
		if commit, err = p.fetchVerified(ctx, sum); err != nil {
			return err
		}
	}
	if err := p.checkNotOlder(commit); err != nil {
		return err
	}
	if !stored {
		if !pass.BeginBuild(p.pass, p.Line) {
			return nil
		}
		if err := p.fetchObjects(ctx, commit); err != nil || !p.pass.Apply {
			return err
		}
	}
	return p.follow(ctx, sum)
}

func (p *puller) fetchVerified(ctx context.Context, sum object.Checksum) (pull.Signed, error) {
	if err := p.dial(ctx); err != nil {
		return pull.Signed{}, err
	}
	commit, err := p.client.FetchCommit(ctx, sum)
	if err != nil {
		return commit, err
	}
	return commit, p.remote.Verify(commit, p.Spec.Source.Ref)
}

// checkNotOlder keeps whoever can serve the remote from bringing back an old, validly signed system.
func (p *puller) checkNotOlder(commit pull.Signed) error {
	before := p.forebear()
	if p.Spec.Source.Commit != "" || p.Spec.Source.AllowDowngrade || before == nil {
		return nil
	}
	if deployed, err := p.pass.Stored(pass.OriginOf(before).Base); err == nil && commit.Time.Before(deployed.Time) {
		return fmt.Errorf("the ref has moved to commit %s of %s, which is older than the deployed %s of %s; to downgrade, set source.allowDowngrade, or source.commit",
			commit.Sum.Short(), commit.Time.Format(time.DateTime), deployed.Sum.Short(), deployed.Time.Format(time.DateTime))
	}
	return nil
}

// forebear returns the newest generation that the Line's ref carries on from, or nil. Only another ref is
// another line of commits: a new name for the Deployment or the Remote is not, nor is the end of a hold.
func (p *puller) forebear() *sysroot.Deployment {
	source, s := p.Spec.Source, p.pass.Sysroot
	var tip object.Checksum
	if s.Repo != nil {
		tip, _ = s.Repo.ReadRef(repo.Refspec{Remote: source.Remote, Ref: source.Ref}) // a missing one is zero
	}
	for _, d := range s.Deployments {
		name := pass.OriginOf(d).Deployment
		isRenamed := name != "" && !p.pass.Desired.Declares(v1.ID{Kind: v1.KindDeployment, Name: name})
		if d.Stateroot != p.Spec.Stateroot || !slices.Contains(p.Generations, d) && (len(p.Generations) > 0 || !isRenamed) {
			continue
		}
		followed, _ := repo.ParseRefspec(d.Origin.Get("origin", "refspec")) // one that is none has no remote
		_, err := object.ParseChecksum(followed.Ref)
		switch isHeld := err == nil; {
		case followed.Remote != "" && (isHeld || followed.Ref == source.Ref), isHeld && d.Commit == tip:
			return d
		case !isHeld && (followed.Remote != "" || name != ""):
			return nil
		}
		// `ostree` has deployed some local commit, so the one before tells more.
	}
	return nil
}

func (p *puller) fetchObjects(ctx context.Context, commit pull.Signed) error {
	p.Base = pass.Snapshot{Sum: commit.Sum, Commit: commit.Commit}
	details := append([]string{"commit " + commit.Sum.Short()}, p.versionChange(commit.Version())...)
	return p.pass.Try(ctx, pass.Task{
		Resource: p.ID(),
		Actions:  []pass.Action{{Verb: pass.Pull, Target: pass.RefspecOf(p.Line), Details: details}},
		Run: func() error {
			transaction, err := p.pass.Transaction(ctx)
			if err != nil {
				return err
			}
			return p.client.Pull(ctx, p.pass.Sysroot.Repo, transaction, commit)
		},
	})
}

// follow makes a pulled commit the base, and moves the remote's ref here as `ostree pull` would.
func (p *puller) follow(ctx context.Context, sum object.Checksum) error {
	source, r := p.Spec.Source, p.pass.Sysroot.Repo
	spec := repo.Refspec{Remote: source.Remote, Ref: source.Ref}
	if current, _ := r.ReadRef(spec); source.Commit == "" && current != sum {
		p.do(ctx, func() error { return r.WriteRef(spec, sum) })
	}
	return p.use(ctx, sum)
}
