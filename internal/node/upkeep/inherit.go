package upkeep

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"

	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/sys/inode"
)

// nearest returns the declaration of the generation that d has come from: the first of its stateroot that
// has been in force, was not rolled back, and fits. It returns nil if there is none.
func nearest(p *pass.Pass, d *sysroot.Deployment, fits func(*sysroot.Deployment, policy.Generation) bool) (*files.Declaration, *sysroot.Deployment, error) {
	survey := pass.SurveyOf(p)
	for _, g := range survey.Menu {
		from := survey.Deployment(g.ID)
		if g.Stateroot != d.Stateroot || g.Health == policy.Unhealthy || !declarationOf(p, from).IsPinned() || fits != nil && !fits(from, g) {
			continue
		}
		declared, err := declarationOf(p, from).Load(positionOf(d))
		if declared == nil || isStale(p, from, declared) {
			return nil, nil, err
		}
		return declared, from, nil
	}
	return nil, nil, nil
}

// BequeathAll is Bequeath for the menu, at the start of a pass.
func BequeathAll(ctx context.Context, p *pass.Pass) {
	seen, booted := map[string]bool{}, p.Sysroot.Booted
	for _, d := range p.Sysroot.Deployments {
		// In a chosen or rejected entry, a record would change which edits the first of a stateroot gets.
		mayHaveRecord := seen[d.Stateroot] || d == booted ||
			!pass.IsBuiltHere(d) && isCopyOfBooted(p, d) && p.HealthOf(booted) != policy.Unhealthy && !pass.SurveyOf(p).Chosen
		if mayHaveRecord {
			Bequeath(ctx, p, d, nil)
		}
		seen[d.Stateroot] = true
	}
}

// Bequeath gives a generation that another tool has made the declaration of its source, before that changes
// or is dropped. A rollback may return to it, so it gets no guess that would change its /etc, unless the
// source is the one that is going. That may be nil.
func Bequeath(ctx context.Context, p *pass.Pass, d, going *sysroot.Deployment) {
	if d == nil || !p.Apply || pass.IsBuiltHere(d) {
		return
	}
	booted := p.Sysroot.Booted
	isNews := !p.Records.Generation(d.ID()).Exists() && !p.Records.History(d.ID()).Exists()
	if !isNews && d != booted && going == nil {
		return // its source may have changed since
	}
	if own, err := declarationOf(p, d).Load(positionOf(d)); own != nil || err != nil {
		return // Keep reports a damaged one
	}
	isFresh := isNews && isCopyOfBooted(p, d) && p.Records.Generation(booted.ID()).Exists()
	if isFresh {
		p.Do(ctx, pass.Task{Resource: pass.ResourceOf(d), Run: func() error { return pass.AdoptCopy(p, d, booted) }})
	}
	// One that stands before it in the menu may be its successor.
	declared, from, err := sourceOf(p, d, p.Sysroot.Deployments[slices.Index(p.Sysroot.Deployments, d)+1:])
	if declared != nil {
		if _, other := compareEtc(p, d, pass.Name(from)); other == 0 || from == going || isFresh && from == booted {
			err = handDown(ctx, p, declared, from, d)
		}
	}
	if err != nil {
		p.Note(pass.ResourceOf(d), fmt.Sprintf("a rollback to generation %s would leave its files as they are: %v", d, err))
	}
}

// inherit gives a generation that another tool has made the declaration of its source. It returns nil if there is none.
func inherit(ctx context.Context, p *pass.Pass, d *sysroot.Deployment) (*files.Declaration, error) {
	if pass.IsBuiltHere(d) {
		return nil, nil
	}
	declared, from, err := sourceOf(p, d, p.Sysroot.Deployments)
	if declared == nil {
		return nil, err
	}
	return declared, handDown(ctx, p, declared, from, d)
}

// sourceOf is nearest for the generations that are older than d, and have run. Where the filesystem does
// not tell their ages, those of among count as older.
func sourceOf(p *pass.Pass, d *sysroot.Deployment, among []*sysroot.Deployment) (*files.Declaration, *sysroot.Deployment, error) {
	isCertain := isCopyOfBooted(p, d) && p.HealthOf(p.Sysroot.Booted) != policy.Unhealthy && declarationOf(p, p.Sysroot.Booted).IsPinned()
	return nearest(p, d, func(other *sysroot.Deployment, g policy.Generation) bool {
		if isCertain {
			return other == p.Sysroot.Booted
		}
		made, own := inode.BirthTime(other.Root), inode.BirthTime(d.Root)
		isOlder := made < own || made == own && slices.Contains(among, other)
		return isOlder && (!g.NeverRan || hasFilesOf(p, d, g)) // it may have run unseen
	})
}

// isCopyOfBooted reports whether a generation was made during this boot, and so from the running one.
func isCopyOfBooted(p *pass.Pass, d *sysroot.Deployment) bool {
	booted := p.Sysroot.Booted
	if booted == nil || d == booted || d.Stateroot != booted.Stateroot {
		return false
	}
	// Without a clock battery, a machine seems to have started before any of them was made.
	started := inode.BirthTime("/run/ostree-booted")
	return inode.BirthTime(booted.Root) < started && started < inode.BirthTime(d.Root)
}

func handDown(ctx context.Context, p *pass.Pass, declared *files.Declaration, from, d *sysroot.Deployment) error {
	return p.Try(ctx, pass.Task{Resource: pass.ResourceOf(d), Run: func() error {
		// With its first record it gets a ledger of its own, by default that of one behind it in the menu.
		menu := p.Sysroot.Deployments
		if !p.Records.Generation(d.ID()).Exists() && slices.Index(menu, from) < slices.Index(menu, d) {
			if err := pass.AdoptCopy(p, d, from); err != nil {
				return err
			}
		}
		if err := pass.UpdateRecord(p, d, func(*records.Generation) {}); err != nil {
			return err
		}
		if err := declarationOf(p, d).Save(*declared, []files.DeclarationDir{declarationOf(p, from)}); err != nil {
			return err
		}
		return declarationOf(p, d).Pin()
	}})
}

// hasFilesOf reports whether a generation's /etc has the declared files of one that was waiting, and not
// rather those of the one that was running meanwhile.
func hasFilesOf(p *pass.Pass, d *sysroot.Deployment, waiting policy.Generation) bool {
	same, other := compareEtc(p, d, waiting.ID)
	earlier, earlierOther := compareEtc(p, d, waiting.CarriedFrom)
	fitsBetter := same > earlier && other <= earlierOther
	return fitsBetter || other == 0 && (same >= earlier || waiting.CarriedFrom == pass.Name(d))
}

// compareEtc counts the declared paths of another generation that d has as well, and those that it has not.
func compareEtc(p *pass.Pass, d *sysroot.Deployment, with policy.ID) (same, other int) {
	ledger, _ := p.Upkeep.Ledgers.Open(p.Records.EtcLedger(string(with))) // a damaged one tells nothing
	return ledger.Compare(files.NewDisk(filepath.Join(d.Root, "etc"), "/etc"))
}
