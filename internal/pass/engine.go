package pass

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/packages/rpm"
)

// Engine is the reconcilers of all kinds. Within a stage, they take their turns in this order.
type Engine []Reconciler

// Converge makes one pass over the sysroot at root.
func (e Engine) Converge(ctx context.Context, desired *Desired, root string, options Options) (*Report, error) {
	return Run(ctx, desired, root, options, func(p *Pass) {
		e.RunStages(ctx, p, Settle)
		rememberSettings(ctx, p)
		noteBirths(ctx, p)
	})
}

// RunStages takes a pass as far as a stage.
func (e Engine) RunStages(ctx context.Context, p *Pass, last Stage) {
	for stage := range last + 1 {
		for _, kind := range e {
			if step := kind.Steps[stage]; step != nil && !p.Stale {
				step(ctx, p)
			}
		}
	}
}

// Run opens the sysroot, has work done on it, and tidies up. Without manifests, desired is nil.
func Run(ctx context.Context, desired *Desired, root string, options Options, work func(*Pass)) (report *Report, err error) {
	if desired == nil {
		desired = NewDesired(nil, v1.Node{}, nil)
	}
	if options.CommitTime, err = commitTime(); err != nil {
		return nil, err
	}
	// A pass that found no lock file has left one, so the second attempt holds the lock throughout.
	for tries := 0; report == nil && err == nil; tries++ {
		if tries == 10 {
			return nil, sysroot.ErrStale
		}
		report, err = attempt(ctx, desired, root, options, work)
	}
	return report, err
}

// attempt returns neither a report nor an error if it must be made again.
func attempt(ctx context.Context, desired *Desired, root string, options Options, work func(*Pass)) (*Report, error) {
	var s *sysroot.Sysroot
	var err error
	if options.Apply || options.Lock {
		s, err = sysroot.OpenLocked(ctx, root)
	} else {
		s, err = sysroot.Open(root)
	}
	if err != nil {
		return nil, err
	}
	p, err := NewPass(desired, s, options)
	if err != nil {
		return nil, err
	}
	defer p.Close()
	if retireNamesakes(ctx, p) && p.Recover(ctx) {
		p.saveBoot(ctx, p.boot)
		work(p)
	} else {
		p.Carrying = OutOfStep
	}
	if p.Finish(ctx); p.Stale {
		return nil, nil
	}
	restart := p.decideReboot()
	report := NewReport(p.Results(desired.Resources))
	report.RebootRequired, report.RebootRefused = restart.Required, restart.Refused
	report.Held, report.Scratch = Held(p), s.IsScratch()
	report.watchedPaths, report.watchedTrees = driftable(p)
	return report, nil
}

// driftable returns the paths on disk at which a change calls for another pass.
func driftable(p *Pass) (paths, trees []string) {
	paths = p.Upkeep.Watched
	for _, line := range p.Active() {
		if line.Target == nil || line.Target.Root == "" {
			continue
		}
		inVar := p.Sysroot.Var(line.Spec.Stateroot)
		for _, e := range line.Entries {
			if rest, isVar := strings.CutPrefix(e.Path, "/var"); isVar {
				paths = append(paths, inVar+rest)
			} else {
				paths = append(paths, line.Target.Root+e.Path)
			}
		}
		if captured := (rpm.Store{Var: inVar}).Captured(); len(v1.OfKind[*v1.PersistedPackages](p.Desired.Resources)) > 0 {
			trees = append(trees, captured)
		}
	}
	return paths, trees
}

// commitTime honours SOURCE_DATE_EPOCH, with which the same inputs give the same commits anywhere.
func commitTime() (time.Time, error) {
	text := os.Getenv("SOURCE_DATE_EPOCH")
	if text == "" {
		return time.Now(), nil
	}
	seconds, err := strconv.ParseUint(text, 10, 40)
	if err != nil {
		return time.Time{}, fmt.Errorf("SOURCE_DATE_EPOCH is %q; it must be a number of seconds", text)
	}
	return time.Unix(int64(seconds), 0), nil
}
