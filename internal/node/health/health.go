// Package health ends the trial of a generation, and rolls back from one that is bad.
package health

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"slices"
	"strings"

	"reconcile/internal/node/edits"
	"reconcile/internal/node/reboot"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/sys/subprocess"
)

// byHand is the reason of a rejection that a person has asked for.
const byHand = "rolled back by hand"

var applying = pass.Options{Apply: true}

// Verdict is what came of judging the running system.
type Verdict struct {
	*pass.Report
	// Failure says why the running generation is unhealthy, if it was found to be just now.
	Failure error
	// MustReboot says that it was rolled back, and the machine has to restart to leave it.
	MustReboot bool
}

// Enforce reboots if the verdict calls for it, and returns the failure.
func (v Verdict) Enforce(ctx context.Context) error {
	if !v.MustReboot {
		return v.Failure
	}
	slog.Warn("rebooting to leave the unhealthy generation")
	return errors.Join(v.Failure, reboot.Now(ctx))
}

// Judge ends the trial of a generation. It runs the health checks of the booted one, if this is its
// first boot, and rejects a default that the bootloader has tried and left.
func Judge(ctx context.Context, root string) (v Verdict, err error) {
	checks, onTrial, err := pendingChecks(root)
	if err != nil {
		return v, err
	}
	// No lock is held meanwhile: a check may take minutes, or wait for a unit that needs the sysroot.
	failure := runChecks(ctx, checks)
	if ctx.Err() != nil {
		return v, context.Cause(ctx) // being stopped says nothing about the generation
	}
	v.Report, err = pass.Run(ctx, nil, root, applying, func(p *pass.Pass) {
		s := p.Sysroot
		if s.Booted == nil {
			return
		}
		if next := s.Default(); next != s.Booted && p.HealthOf(next) == policy.OnTrial {
			tried, err := s.Counters().Tried(next.ID())
			if tried && err == nil {
				err = Reject(ctx, p, next, "it did not boot as far as its health checks")
			}
			if err != nil {
				p.Fail(pass.ResourceOf(next), err)
			}
		}
		if onTrial && p.HealthOf(s.Booted) == policy.OnTrial {
			v.Failure, v.MustReboot = failure, settleTrial(ctx, p, failure)
		}
		// The default may be a newer generation that was waiting.
		if v.MustReboot && p.Carrying == pass.NotTried {
			edits.CarryLateEdits(ctx, p)
		}
	})
	v.MustReboot = v.MustReboot && err == nil && v.RebootRefused == ""
	return v, err
}

// RunsFailed reports whether the running generation has failed its trial and was rolled back. It is
// false if the records cannot be read, which a pass reports.
func RunsFailed(root string) bool {
	s, err := sysroot.Open(root)
	if err != nil {
		return false
	}
	defer s.Close()
	store, err := records.Open(root)
	if err != nil || s.Booted == nil {
		return false
	}
	record, _ := store.Generation(s.Booted.ID()).Load()
	rejections, _ := store.Rejections().Load()
	for _, rejection := range slices.Backward(rejections) {
		if rejection.Generation == s.Booted.ID() {
			return record.Health == policy.Unhealthy && rejection.Reason != byHand
		}
	}
	return false
}

// settleTrial is true if the booted generation was rolled back.
func settleTrial(ctx context.Context, p *pass.Pass, failure error) bool {
	booted, verdict := p.Sysroot.Booted, policy.Healthy
	id := pass.ResourceOf(booted)
	if failure != nil {
		reason, _, _ := strings.Cut(failure.Error(), "\n")
		err := Reject(ctx, p, booted, strings.TrimSuffix(reason, ":"))
		if err == nil {
			return true
		}
		if p.Fail(id, err); !errors.Is(err, ErrNoFallback) {
			return false
		}
		verdict = policy.Unhealthy
	}
	p.Do(ctx, pass.Task{Resource: id, Run: func() error { return Conclude(p, booted, verdict) }})
	p.Note(id, fmt.Sprintf("generation %s is %s", booted, verdict))
	return false
}

func pendingChecks(root string) (checks []records.Check, onTrial bool, err error) {
	s, err := sysroot.Open(root)
	if err != nil {
		return nil, false, err
	}
	defer s.Close()
	store, err := records.Open(root)
	if err != nil || s.Booted == nil {
		return nil, false, err
	}
	record, err := store.Generation(s.Booted.ID()).Load()
	if record.Health != policy.OnTrial {
		return nil, false, err
	}
	return record.Checks, true, err
}

func runChecks(ctx context.Context, checks []records.Check) error {
	for _, check := range checks {
		name := strings.Join(check.Command, " ")
		slog.Info("running a health check", "command", name)
		limited, cancel := context.WithTimeoutCause(ctx, check.Timeout, fmt.Errorf("it took more than %s", check.Timeout))
		_, err := subprocess.RunAs(limited, "health check `"+name+"`", exec.Command(check.Command[0], check.Command[1:]...))
		if cancel(); err != nil {
			return err
		}
	}
	return nil
}

// RollBack rejects the default generation, and makes the last healthy one the default.
func RollBack(ctx context.Context, root string) (*pass.Report, error) {
	return pass.Run(ctx, nil, root, applying, func(p *pass.Pass) {
		bad := p.Sysroot.Default()
		switch {
		case bad == nil:
			p.Fail(pass.SysrootID, errors.New("there is no deployment; is --sysroot right?"))
		case p.Sysroot.Staged != nil:
			p.Fail(pass.SysrootID, fmt.Errorf("libostree has staged %s, which becomes the default at shutdown; drop it first with `ostree admin undeploy 0`", p.Sysroot.Staged))
		default:
			if err := Reject(ctx, p, bad, byHand); errors.Is(err, ErrNoFallback) {
				p.Fail(pass.ResourceOf(bad), fmt.Errorf("%w; to return to one that was rejected, use `reconcile apply PATH --retry`", err))
			} else if err != nil {
				p.Fail(pass.ResourceOf(bad), err)
			}
		}
	})
}
