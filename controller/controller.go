// Package controller runs passes: it loads manifests, has each kind's reconciler compare them with a
// sysroot and converge it, and reports what came of that.
package controller

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"reconcile/api/loader"
	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/packages/rpm"
	"reconcile/reconcilers"
	"reconcile/reconcilers/deployment"
	"reconcile/reconcilers/overlay"
	"reconcile/reconcilers/ownership"
	"reconcile/reconcilers/packages"
	"reconcile/reconcilers/remote"
	"reconcile/reconcilers/stateroot"
	"reconcile/reconcilers/suite"
	"reconcile/reconcilers/variables"
)

// kinds lists the reconcilers. Within a stage, they take their turns in this order.
var kinds = []reconcilers.Reconciler{
	stateroot.Reconciler,
	remote.Reconciler,
	suite.Reconciler,
	deployment.Reconciler,
	packages.Reconciler,
	variables.Reconciler,
	ownership.Reconciler,
	overlay.Reconciler,
}

// Manifests says which manifests to read, and for whom.
type Manifests struct {
	Paths []string
	Node  v1.Node
	Vars  map[string]string
}

// Declare loads the manifests and reads all that they name. An error means that they are invalid;
// a fault in what one resource names fails only that resource, and is in the result.
func Declare(ctx context.Context, m Manifests) (*reconcilers.Desired, error) {
	resources, err := loader.Load(m.Paths, m.Node)
	if err != nil {
		return nil, err
	}
	return declare(ctx, resources, m), nil
}

func declare(ctx context.Context, resources []v1.Resource, m Manifests) *reconcilers.Desired {
	desired := reconcilers.NewDesired(resources, m.Node, m.Vars)
	for _, kind := range kinds {
		kind.Declare(ctx, desired)
	}
	return desired
}

// Report is what a pass did, or would do.
type Report struct {
	Changed        bool                 `json:"changed"`
	RebootRequired bool                 `json:"rebootRequired"`
	Resources      []reconcilers.Result `json:"resources"`
	// Scratch says that the sysroot was made without root, and cannot boot.
	Scratch bool `json:"scratch,omitempty"`
	// Error is set when no pass could be made at all.
	Error string `json:"error,omitempty"`

	watchedPaths, watchedTrees []string
}

func newReport(results []reconcilers.Result) *Report {
	return &Report{Resources: results, Changed: slices.ContainsFunc(results, func(r reconcilers.Result) bool { return len(r.Actions) > 0 })}
}

// Check reports the faults and warnings that Declare has found.
func Check(desired *reconcilers.Desired) *Report {
	return newReport(desired.Results(desired.Resources))
}

// Err returns the errors of all resources, or nil.
func (r *Report) Err() (err error) {
	for _, result := range r.Resources {
		if result.Error != "" {
			err = errors.Join(err, ResourceError{result.ID(), result.Error})
		}
	}
	return err
}

// Converge makes one pass over the sysroot at root.
func Converge(ctx context.Context, desired *reconcilers.Desired, root string, options reconcilers.Options) (*Report, error) {
	return inPass(ctx, desired, root, options, func(p *reconcilers.Pass) { runStages(ctx, p, reconcilers.Settle) })
}

func runStages(ctx context.Context, p *reconcilers.Pass, last reconcilers.Stage) {
	for stage := range last + 1 {
		for _, kind := range kinds {
			if step := kind.Steps[stage]; step != nil && !p.Stale {
				step(ctx, p)
			}
		}
	}
}

// inPass opens the sysroot, has work done on it, and tidies up. Without manifests, desired is nil.
func inPass(ctx context.Context, desired *reconcilers.Desired, root string, options reconcilers.Options, work func(*reconcilers.Pass)) (report *Report, err error) {
	if desired == nil {
		desired = reconcilers.NewDesired(nil, v1.Node{}, nil)
	}
	if options.CommitTime, err = commitTime(); err != nil {
		return nil, err
	}
	// A pass that found no lock file has left one, so the second attempt holds the lock throughout.
	for attempt := 0; report == nil && err == nil; attempt++ {
		if attempt == 10 {
			return nil, sysroot.ErrStale
		}
		report, err = attemptPass(ctx, desired, root, options, work)
	}
	return report, err
}

// attemptPass returns neither a report nor an error if it must be made again.
func attemptPass(ctx context.Context, desired *reconcilers.Desired, root string, options reconcilers.Options, work func(*reconcilers.Pass)) (*Report, error) {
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
	p, err := reconcilers.NewPass(desired, s, options)
	if err != nil {
		return nil, err
	}
	defer p.Close()
	if p.Recover(ctx) {
		work(p)
	}
	if p.Finish(ctx); p.Stale {
		return nil, nil
	}
	next := s.Default()
	if p.Menu != nil {
		next = p.Menu[0]
	}
	needsReboot := s.Booted != nil && next != s.Booted
	if s.Booted != nil && options.Apply {
		if err := flagReboot(needsReboot); err != nil {
			p.Fail(reconcilers.SysrootID, err)
		}
	}
	report := newReport(p.Results(desired.Resources))
	report.RebootRequired, report.Scratch = needsReboot, s.IsScratch()
	report.watchedPaths, report.watchedTrees = driftable(p)
	return report, nil
}

// driftable returns the paths on disk at which a change calls for another pass.
func driftable(p *reconcilers.Pass) (paths, trees []string) {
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
