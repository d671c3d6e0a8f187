package edits

import (
	"context"
	"errors"
	"slices"

	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
)

// startHistory notes the edits of a generation that another tool made, or an older reconcile. Should it
// be chosen at the boot menu, they would otherwise all pass for new ones.
func startHistory(ctx context.Context, p *pass.Pass, d *sysroot.Deployment) {
	if !p.Apply || d == p.Sysroot.Booted || p.Records.History(d.ID()).Exists() {
		return
	}
	if e, err := read(p, d); err == nil { // whatever needs its /etc reports that it cannot be read
		p.Do(ctx, pass.Task{Resource: pass.SysrootID, Run: func() error { return e.leave(p) }})
	}
}

// NoteSwitch does for a new menu what the next pass would, so that this has nothing to write.
func NoteSwitch(ctx context.Context, p *pass.Pass) {
	NoteLeft(ctx, p)
	survey := pass.SurveyOf(p)
	for _, g := range survey.Menu {
		if g.ID != survey.Menu.Front(g.Stateroot) && survey.Menu.IsManaged(g.Stateroot) {
			startHistory(ctx, p, survey.Deployment(g.ID))
		}
	}
}

// leave records that the edits as they are now are no news to other generations.
func (e *etc) leave(p *pass.Pass) error {
	e.history.Left = e.edits
	texts, err := accountTexts(e.Deployment)
	if err != nil {
		return err
	}
	return errors.Join(p.Records.LeftAccountFiles(e.ID()).Save(texts), p.Records.History(e.ID()).Save(e.history))
}

// noteArrival deals with a default that is found running without having been seen before. Another
// tool gave it the edits of the others, so what they have now is no news.
func noteArrival(ctx context.Context, p *pass.Pass, survey pass.Survey) {
	booted := p.Sysroot.Booted
	if !p.Apply || booted == nil || survey.Chosen || p.Records.History(booted.ID()).Exists() {
		return
	}
	p.Do(ctx, pass.Task{Resource: pass.SysrootID, Run: func() error {
		for _, d := range p.Sysroot.Deployments[slices.Index(p.Sysroot.Deployments, booted)+1:] {
			if d.Stateroot != booted.Stateroot {
				continue
			}
			if e, err := read(p, d); err == nil { // as in startHistory
				if err := e.leave(p); err != nil {
					return err
				}
			}
		}
		return p.Records.History(booted.ID()).Save(policy.History{})
	}})
}

// NoteLeft records, of each generation whose edits the first of its stateroot has got, what they were.
// It follows a switch: edits that went to a generation which never became the first are still news.
func NoteLeft(ctx context.Context, p *pass.Pass) {
	seen := map[string]bool{}
	for _, d := range p.Sysroot.Deployments {
		if !seen[d.Stateroot] && p.Apply {
			noteLeft(ctx, p, d)
		}
		seen[d.Stateroot] = true
	}
}

func noteLeft(ctx context.Context, p *pass.Pass, successor *sysroot.Deployment) {
	record, _ := p.Records.Generation(successor.ID()).Load() // whatever changes a damaged one reports it
	carried := record.Carried
	if carried == nil || carried.Noted || !slices.ContainsFunc(p.Sysroot.Deployments, func(d *sysroot.Deployment) bool { return d.ID() == carried.From }) {
		return
	}
	p.Do(ctx, pass.Task{Resource: pass.SysrootID, Run: func() error {
		file := p.Records.History(carried.From)
		history, _ := file.Load() // a damaged one is replaced
		history.Left, carried.Noted = carried.Changes.With(carried.Hidden), true
		if err := file.Save(history); err != nil {
			return err
		}
		if texts, _ := p.Records.AccountFiles(successor.ID()).Load(); texts.From == carried.From {
			if err := p.Records.LeftAccountFiles(carried.From).Save(texts); err != nil {
				return err
			}
		}
		return p.Records.Generation(successor.ID()).Save(record)
	}})
}

// NoteRollback lets the generation that a rollback returns to keep its own /etc: only what is edited
// from now on is carried to it. Only a task's Run may call it.
func NoteRollback(ctx context.Context, p *pass.Pass, to *sysroot.Deployment) error {
	booted := p.Sysroot.Booted
	if left := p.Sysroot.Default(); left != booted {
		startHistory(ctx, p, left)
	}
	if booted == nil || booted == to || booted.Stateroot != to.Stateroot {
		return nil
	}
	running, err := read(p, booted)
	if err != nil {
		return err
	}
	edits, err := running.withDrift()
	if err != nil {
		return err
	}
	err = pass.UpdateRecord(p, to, func(g *records.Generation) {
		g.NoteCarried(booted.ID(), edits)
		g.Carried.Rollback = !g.Carried.NeverRan
	})
	return errors.Join(err, noteAccounts(p, booted, to))
}
