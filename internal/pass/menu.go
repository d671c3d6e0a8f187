package pass

import (
	"context"
	"fmt"
	"slices"

	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
)

// SwitchTo makes a list of deployments the boot menu. Only a task's Run may call it.
func (p *Pass) SwitchTo(ctx context.Context, list []*sysroot.Deployment) error {
	p.untidy = true
	menu := sysroot.Menu{Deployments: list, Fallback: p.Fallback(list)}
	if menu.Fallback != nil && list[0] != p.Sysroot.Default() {
		if err := p.Sysroot.Counters().Arm(list[0].ID()); err != nil {
			return err
		}
	}
	err := p.Sysroot.Switch(ctx, menu)
	if slices.Equal(p.Sysroot.Deployments, list) {
		if err == nil {
			err = p.Sysroot.RefreshLoaders(menu.Fallback)
		}
		if p.unsafe = err != nil; p.unsafe {
			return fmt.Errorf("the boot menu was switched, but may not be on disk; the next pass finishes it: %w", err)
		}
	}
	return err
}

// Fallback returns the deployment to boot if the first of a list fails its trial. It is nil if that
// is not on trial, or there is nothing to fall back to.
func (p *Pass) Fallback(list []*sysroot.Deployment) *sysroot.Deployment {
	if len(list) == 0 || p.HealthOf(list[0]) != records.OnTrial {
		return nil
	}
	return p.LastHealthy(list[0], list)
}

// HealthOf returns the verdict on a deployment. A record that cannot be read gives none.
func (p *Pass) HealthOf(d *sysroot.Deployment) records.Health {
	record, _ := p.Records.Generation(d.ID()).Load()
	return record.Health
}

// LastHealthy returns the best of a list to return to from a deployment, or nil if none is fit.
func (p *Pass) LastHealthy(from *sysroot.Deployment, list []*sysroot.Deployment) *sysroot.Deployment {
	fit := slices.DeleteFunc(slices.Clone(list), func(d *sysroot.Deployment) bool { return d == from || p.HealthOf(d) == records.Unhealthy })
	// What is running is known to boot; what is still on trial has never been seen to.
	doubt := func(d *sysroot.Deployment) (points int) {
		for _, doubtful := range []bool{p.HealthOf(d) == records.OnTrial, d != p.Sysroot.Booted, d.Stateroot != from.Stateroot, OriginOf(d).Deployment != OriginOf(from).Deployment} {
			if points *= 2; doubtful {
				points++
			}
		}
		return points
	}
	if len(fit) == 0 {
		return nil
	}
	return slices.MinFunc(fit, func(a, b *sysroot.Deployment) int { return doubt(a) - doubt(b) })
}
