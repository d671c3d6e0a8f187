package upkeep

import (
	"context"
	"slices"
	"strings"
	"time"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/pass"
	"reconcile/internal/sys/subprocess"
)

// daemonReload stands for systemd itself, which must read a unit's new file before the unit restarts.
var daemonReload = records.Unit{Name: "systemd"}

func unitsOf(changes []files.Change) (units []records.Unit) {
	for _, change := range changes {
		if len(change.Units) > 0 && strings.HasPrefix(change.Path, "/etc/systemd/") {
			units = append(units, daemonReload)
		}
		units = append(units, change.Units...)
	}
	return units
}

// distinct lists each unit once, systemd first. A restart makes a reload needless.
func distinct(units []records.Unit) (list []records.Unit) {
	if slices.Contains(units, daemonReload) {
		list = append(list, daemonReload)
	}
	for _, unit := range units {
		if !slices.Contains(list, unit) && (unit.Restart || !slices.Contains(units, records.Unit{Name: unit.Name, Restart: true})) {
			list = append(list, unit)
		}
	}
	return list
}

// rememberUnits comes before the files change, so that the units hear of it even if this pass dies.
func rememberUnits(p *pass.Pass, units []records.Unit) error {
	if len(units) == 0 {
		return nil
	}
	return p.Records.PendingUnits().Update(func(pending *[]records.Unit) { *pending = distinct(append(*pending, units...)) })
}

func notifyUnits(ctx context.Context, p *pass.Pass) {
	if p.Sysroot.Booted == nil {
		return
	}
	pending, err := p.Records.PendingUnits().Load()
	if err != nil {
		p.Fail(pass.SysrootID, err)
	}
	if !p.Apply {
		pending = append(pending, p.Upkeep.Units...)
	}
	for _, unit := range distinct(pending) {
		if !p.Apply && slices.Contains(p.Upkeep.Told, unit.Name) {
			continue
		}
		p.Upkeep.Told = append(p.Upkeep.Told, unit.Name)
		action := pass.Action{Verb: pass.Reload, Target: unit.Name, Reason: "its files have changed"}
		args := []string{"try-reload-or-restart", "--", unit.Name}
		if unit.Restart {
			action.Verb, args[0] = pass.Restart, "try-restart"
		} else if unit == daemonReload {
			args = []string{"daemon-reload"}
		}
		p.Do(ctx, pass.Task{Resource: askedBy(p, unit), Actions: []pass.Action{action}, Run: func() error {
			// Forgotten first: the unit may be the one that runs this pass, which must not restart for ever.
			err := p.Records.PendingUnits().Update(func(left *[]records.Unit) {
				*left = slices.DeleteFunc(*left, func(other records.Unit) bool { return other.Name == unit.Name })
			})
			if err == nil {
				limited, cancel := context.WithTimeout(ctx, 5*time.Minute)
				defer cancel()
				_, err = subprocess.Systemctl.Run(limited, args...)
			}
			return err
		}})
	}
}

func askedBy(p *pass.Pass, unit records.Unit) v1.ID {
	for _, overlay := range v1.OfKind[*v1.Overlay](p.Desired.Resources) {
		if slices.Contains(overlay.Spec.Reload, unit.Name) || slices.Contains(overlay.Spec.Restart, unit.Name) {
			return overlay.ID()
		}
	}
	return pass.SysrootID
}
