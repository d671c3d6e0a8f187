package pass

import (
	"bytes"
	"context"
	"encoding/json"
	"time"

	v1 "reconcile/api/v1"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
)

// SetPackageKeys notes the keyring that a PersistedPackages' files were checked with.
func SetPackageKeys(d *Desired, name string, keyring []byte) { d.packageKeys[name] = keyring }

func settingsOf(d *Desired) records.Settings {
	s := records.Settings{
		Stateroots: map[string]records.StaterootSettings{}, Remotes: map[string]records.RemoteSettings{}, Packages: map[string]records.PackagesSettings{},
	}
	rpms := map[v1.ID][]string{}
	for _, stateroot := range d.Stateroots {
		for _, file := range stateroot.Packages {
			rpms[file.By] = append(rpms[file.By], file.StoredName())
		}
	}
	for _, resource := range d.Resources {
		name := resource.Head().Metadata.Name
		switch r := resource.(type) {
		case *v1.Stateroot:
			if r.Spec != (v1.StaterootSpec{}) {
				s.Stateroots[name] = records.StaterootSettings{Keep: r.Spec.Keep, Report: r.Spec.Report}
			}
		case *v1.Remote:
			if r.Spec.Timeout != 0 || r.Spec.Retries != nil {
				s.Remotes[name] = records.RemoteSettings{Timeout: time.Duration(r.Spec.Timeout), Retries: r.Spec.Retries}
			}
		case *v1.Deployment:
			if r.Spec.Source.AllowDowngrade {
				s.MayDowngrade = append(s.MayDowngrade, name)
			}
		case *v1.PersistedPackages:
			packages := records.PackagesSettings{Stateroot: r.Spec.Stateroot, RPMs: rpms[r.ID()], Exclude: r.Spec.Exclude, Capture: r.Spec.Capture}
			if keyring := d.packageKeys[name]; keyring != nil {
				packages.Keys = object.Sum(keyring)
			}
			s.Packages[name] = packages
		}
	}
	return s
}

// rememberSettings records what export cannot read off the machine, once all of it is in force.
func rememberSettings(ctx context.Context, p *Pass) {
	d := p.Desired
	if !p.Apply || p.Sysroot.Repo == nil || d.Outdated || len(d.errors) > 0 || len(p.Active()) < len(p.Lines) {
		return
	}
	stored, _ := p.Records.Settings().Load() // a damaged one is replaced
	settings := settingsOf(d)
	before, _ := json.Marshal(stored) // these types always can be
	after, _ := json.Marshal(settings)
	if bytes.Equal(before, after) {
		return
	}
	p.Do(ctx, Task{Resource: SysrootID, Run: func() error {
		for name := range stored.Packages {
			if d.packageKeys[name] == nil {
				if err := durable.Remove(p.Records.PackageKeys(name)); err != nil {
					return err
				}
			}
		}
		for name, keyring := range d.packageKeys {
			if keyring != nil {
				if err := durable.WriteFile(p.Records.PackageKeys(name), keyring, 0o600); err != nil {
					return err
				}
			}
		}
		return p.Records.Settings().Save(settings)
	}})
}
