package pass

import (
	"context"
	"fmt"
	"slices"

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
		p.unsafe = err != nil
		if p.unsafe {
			return fmt.Errorf("the boot menu was switched, but may not be on disk; the next pass finishes it: %w", err)
		}
		if s := p.Sysroot; s.Booted != nil {
			p.saveBoot(ctx, p.boot.Switch(uptime(s, p.Records), Name(s.Booted), Name(s.Default())))
		}
	}
	return err
}
