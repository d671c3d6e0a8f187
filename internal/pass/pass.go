// Package pass compares a sysroot with what is declared, once. It holds what the reconcilers of all
// kinds share: the stages, the state that they hand on, and the form in which they describe actions.
package pass

import (
	"context"
	"errors"
	"slices"
	"time"

	v1 "reconcile/api/v1"
	"reconcile/internal/boot/kernel"
	"reconcile/internal/config/accounts"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/policy"
)

// Options say how a pass goes.
type Options struct {
	// Apply has tasks run. Without it they are only described, and nothing is written.
	Apply bool
	// Lock keeps other programs from changing the sysroot meanwhile, as Apply does.
	Lock bool
	// Prune removes what is declared no more, where that is otherwise only reported.
	Prune bool
	// Retry gives generations that were rolled back another chance.
	Retry bool
	// CommitTime is the time of the commits that are made.
	CommitTime time.Time

	// SeenAt is where the sysroot will be when it is used, if that is not where it is now.
	SeenAt string
	// FirstArgs are the kernel arguments that a stateroot's first generation inherits.
	FirstArgs kernel.Args
	// FirstAccounts are the account numbers that a stateroot's first generation keeps.
	FirstAccounts map[string]accounts.DB
}

// Pass is one comparison of a sysroot with what is desired, and the changes that follow from it.
type Pass struct {
	Journal
	Options
	Desired *Desired
	Sysroot *sysroot.Sysroot
	Records records.Store
	Lines   []*Line
	Upkeep  Upkeep
	// Menu is the boot menu that the pass has switched to, or would; nil if that stays as it is.
	Menu []*sysroot.Deployment
	// Interrupted says that an earlier pass died, so that its temporary files may lie about.
	Interrupted bool
	// Stale is set once the pass has found that it must start again; it does nothing more.
	Stale bool
	// Carrying decides whether the machine may reboot.
	Carrying Carrying

	boot        policy.Boot
	began       bool
	untidy      bool              // deployments or objects may have to be removed
	unsafe      bool              // a switch may not be on disk, so nothing may be removed
	mustPrune   bool              // objects may have been stored that nothing needs
	wasNeeded   []object.Checksum // the commits that were needed before the first write
	released    []string          // see ReleaseRecords
	transaction *repo.Transaction
	preview     *repo.Preview
	closers     []func()
	linesOf     map[string][]*Line // by stateroot
	linesSorted int                // how many Lines linesOf holds
}

// NewPass starts a pass on an open sysroot, which Close closes.
func NewPass(desired *Desired, s *sysroot.Sysroot, options Options) (*Pass, error) {
	store, err := records.Open(s.Path)
	if err != nil {
		s.Close()
		return nil, err
	}
	return &Pass{
		Journal: desired.clone(), Options: options, Desired: desired, Sysroot: s, Records: store,
		boot: ObserveBoot(s, store), Interrupted: store.Unfinished(), preview: repo.NewPreview(s.Repo), closers: []func(){s.Close},
	}, nil
}

// Task is work that changes the sysroot, with the actions that describe it. One without actions only
// keeps records up to date.
type Task struct {
	Resource v1.ID // which fails if Run does
	Actions  []Action
	// Line is set for a task that is part of making that Line's new generation.
	Line *Line
	Run  func() error
}

// Do is the one way in which a plan grows and the sysroot changes: it notes the task's actions and,
// when applying, runs it. It is false if the task failed.
func (p *Pass) Do(ctx context.Context, t Task) bool {
	err := p.Try(ctx, t)
	if err != nil {
		p.Stop(t.Line, t.Resource, err)
	}
	return err == nil
}

// Try is Do for a caller that deals with the task's error itself.
func (p *Pass) Try(ctx context.Context, t Task) error {
	if p.Apply && t.Run != nil {
		if err := p.begin(ctx); err != nil {
			return err
		}
		if err := t.Run(); err != nil {
			return err
		}
	}
	for _, action := range t.Actions {
		if action.Resource == (v1.ID{}) {
			action.Resource = t.Resource
		}
		p.actions = append(p.actions, journalled{action, t.Line})
	}
	return nil
}

// Stop fails a resource, and with it the Line that it is a part of, if there is one.
func (p *Pass) Stop(line *Line, id v1.ID, err error) {
	p.Fail(id, err)
	if line != nil && !line.Stopped {
		line.Stopped = true
		if id != line.ID() {
			p.Fail(line.ID(), errors.New("it stays as it is, because "+id.String()+" failed"))
		}
	}
}

// begin comes before the first write.
func (p *Pass) begin(ctx context.Context) error {
	if err := context.Cause(ctx); err != nil || p.began {
		return err
	}
	if p.Stale {
		return sysroot.ErrStale
	}
	if err := p.Sysroot.Acquire(ctx); err != nil {
		p.Stale = errors.Is(err, sysroot.ErrStale)
		return err
	}
	if err := p.Records.Begin(); err != nil {
		return err
	}
	p.wasNeeded, _ = p.neededCommits() // a damaged ref is reported when it would matter, by prune
	p.began, p.preview = true, repo.NewPreview(p.Sysroot.Repo)
	return nil
}

// OnClose has something released when the pass ends.
func (p *Pass) OnClose(release func()) { p.closers = append(p.closers, release) }

// Close releases all that the pass holds.
func (p *Pass) Close() {
	for _, release := range slices.Backward(p.closers) {
		release()
	}
}

// Active returns the Lines that have neither stopped nor been rejected.
func (p *Pass) Active() []*Line {
	return slices.DeleteFunc(slices.Clone(p.Lines), func(l *Line) bool { return !l.IsActive() })
}
