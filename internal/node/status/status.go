// Package status describes a sysroot as it is.
package status

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"reconcile/internal/node/aside"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/packages/rpm"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
)

// Status is a sysroot as it is.
type Status struct {
	Sysroot        string   `json:"sysroot"`
	Scratch        bool     `json:"scratch,omitempty"`
	Bootloaders    []string `json:"bootloaders"`
	RebootRequired bool     `json:"rebootRequired"`
	// RebootRefused says why the node does not reboot by itself, although a reboot is required.
	RebootRefused string `json:"rebootRefused,omitempty"`
	// Held says why what is declared is not applied, while a rollback keeps it from that.
	Held        string       `json:"held,omitempty"`
	Revision    string       `json:"revision,omitempty"`
	LastError   string       `json:"lastError,omitempty"`
	Deployments []Generation `json:"deployments"`
	Rollbacks   []Rollback   `json:"rollbacks,omitempty"`
	SetAside    []aside.Item `json:"setAside,omitempty"`
	// Restricted says that the records could not be read, so health, rollbacks and revision are missing.
	Restricted bool `json:"restricted,omitempty"`
}

// Generation is one deployment. They are listed in the order of the boot menu.
type Generation struct {
	Stateroot  string          `json:"stateroot"`
	Deployment string          `json:"deployment,omitempty"` // empty if another tool made it
	Commit     object.Checksum `json:"commit"`
	Serial     int             `json:"serial"`
	Base       object.Checksum `json:"base"`
	Title      string          `json:"title"`
	Version    string          `json:"version,omitempty"`
	Time       time.Time       `json:"time,omitzero"`
	Source     string          `json:"source,omitempty"`
	KernelArgs []string        `json:"kernelArgs"`
	Default    bool            `json:"default"`
	Booted     bool            `json:"booted"`
	Pinned     bool            `json:"pinned"`
	Staged     bool            `json:"staged,omitempty"`
	Health     records.Health  `json:"health,omitempty"`

	Packages         []string `json:"packages,omitempty"`
	InactivePackages []string `json:"inactivePackages,omitempty"`
	// PackageChanges compares its packages, a suite's and persisted ones, with the next older generation's.
	PackageChanges []string `json:"packageChanges,omitempty"`
}

// Rollback is a generation that was rejected.
type Rollback struct {
	Deployment string    `json:"deployment,omitempty"`
	Generation string    `json:"generation"`
	Reason     string    `json:"reason"`
	Time       time.Time `json:"time"`
}

// Read describes the sysroot at root, and writes nothing.
func Read(root string) (*Status, error) {
	if _, err := os.Stat(root); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("the sysroot %s does not exist; check --sysroot", root)
	}
	s, err := sysroot.Open(root)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	status := &Status{
		Sysroot: root, Scratch: s.Repo != nil && s.IsScratch(), RebootRequired: s.Booted != nil && s.Default() != s.Booted,
		Bootloaders: []string{}, Deployments: []Generation{},
	}
	loaders, _ := s.Loaders() // one that we do not support has none of our configs
	for _, loader := range loaders {
		status.Bootloaders = append(status.Bootloaders, loader.Name)
	}
	store, err := records.Open(root)
	if err == nil {
		err = status.addRecords(store, s.Var)
	}
	if status.Restricted = errors.Is(err, fs.ErrPermission); err != nil && !status.Restricted {
		return nil, err
	}
	boot := pass.ObserveBoot(s, store)
	machine := policy.Machine{Booted: pass.Name(s.Booted), Chosen: boot.Chosen, Distrusted: boot.Distrusted}
	status.RebootRefused = machine.Reboot(pass.Name(s.Default()), !boot.OutOfStep).Refused
	for _, d := range s.All() {
		status.Deployments = append(status.Deployments, describe(s, store, d))
	}
	return status, nil
}

func (s *Status) addRecords(store records.Store, varOf func(stateroot string) string) error {
	following, err1 := store.Status().Load()
	rejections, err2 := store.Rejections().Load()
	s.Held, _ = store.Held().Load() // the next pass replaces a damaged one
	s.Revision, s.LastError = following.Revision, following.LastError
	for _, r := range slices.Backward(rejections) {
		s.Rollbacks = append(s.Rollbacks, Rollback{r.Deployment, r.Generation, r.Reason, r.Time})
	}
	var err3 error
	s.SetAside, err3 = aside.Of(store, varOf).List()
	return errors.Join(err1, err2, err3)
}

// describe shows what it can of a deployment whose commit or record is damaged: that is when it is needed.
func describe(s *sysroot.Sysroot, store records.Store, d *sysroot.Deployment) Generation {
	origin := pass.OriginOf(d)
	commit, _ := object.ReadCommit(s.Repo, d.Commit)
	record, _ := store.Generation(d.ID()).Load()
	g := Generation{
		Stateroot: d.Stateroot, Deployment: origin.Deployment, Commit: d.Commit, Serial: d.Serial, Base: origin.Base,
		Title: d.Title, Version: commit.Version(), Time: commit.Time, Source: origin.Source, KernelArgs: append([]string{}, d.Args...),
		Default: d == s.Default(), Booted: d == s.Booted, Pinned: d.Pinned(), Staged: d == s.Staged, Health: record.Health,
		Packages: names(origin.Packages.Layered), InactivePackages: names(origin.Packages.Inactive),
	}
	if refspec := d.Origin.Get("origin", "refspec"); g.Source == "" && refspec != "" {
		g.Source = "ref " + refspec
	}
	for _, older := range s.Deployments[slices.Index(s.Deployments, d)+1:] {
		if older.Stateroot == d.Stateroot && pass.OriginOf(older).Deployment == origin.Deployment {
			g.PackageChanges = rpm.Differences(packagesOf(s, older), packagesOf(s, d))
			break
		}
	}
	return g
}

func packagesOf(s *sysroot.Sysroot, d *sysroot.Deployment) []rpm.Package {
	origin := pass.OriginOf(d)
	base, _ := object.ReadCommit(s.Repo, origin.Base) // as in describe
	return append(rpm.ParsePackages(base.Metadata.Text(pass.PackagesKey)), origin.Packages.Layered...)
}

func names[T fmt.Stringer](items []T) (list []string) {
	for _, item := range items {
		list = append(list, item.String())
	}
	return list
}

// Record keeps how following a folder or a repository has gone, for Read. It writes
// only what is news, and initialises no sysroot. An empty revision leaves the recorded one.
func Record(ctx context.Context, root, revision string, failure error) error {
	store, err := records.Open(root)
	if err != nil || !repo.Exists(filepath.Join(root, "ostree/repo")) {
		return err
	}
	old, _ := store.Status().Load() // a damaged one is replaced
	outcome := records.Status{Revision: cmp.Or(revision, old.Revision)}
	if failure != nil {
		outcome.LastError = failure.Error()
	}
	if outcome == old {
		return nil
	}
	report, err := pass.Run(ctx, nil, root, pass.Options{Apply: true}, func(p *pass.Pass) {
		p.Do(ctx, pass.Task{Resource: pass.SysrootID, Run: func() error {
			// A rollback to this generation makes the revision the applied one again.
			if d := p.Sysroot.Default(); d != nil && revision != "" && p.Records.Generation(d.ID()).Exists() {
				if err := p.Records.Revision(d.ID()).Save(revision); err != nil {
					return err
				}
			}
			return p.Records.Status().Save(outcome)
		}})
	})
	if err != nil {
		return err
	}
	return report.Err()
}
