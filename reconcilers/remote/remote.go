// Package remote reconciles Remotes.
package remote

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"reconcile/api/textfile"
	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/pull"
	"reconcile/internal/ostree/remotes"
	"reconcile/internal/pass"
	"reconcile/internal/source/download"
	"reconcile/internal/source/keys"
)

// Reconciler writes remotes into the sysroot, where `ostree` can use them too.
var Reconciler = pass.Reconciler{Declare: declare, Steps: map[pass.Stage]pass.Step{
	pass.Prepare: configure,
	pass.Settle:  settle,
}}

func declare(_ context.Context, d *pass.Desired) {
	for _, resource := range v1.OfKind[*v1.Remote](d.Resources) {
		spec := resource.Spec
		r := pull.Remote{URL: spec.URL, ContentURL: spec.ContentURL, SignedSummary: spec.VerifySummary}
		r.UnsignedCommits = spec.VerifySummary && spec.Verify == v1.VerifyNone
		r.Options = download.Options{Proxy: spec.Proxy, StallLimit: spec.StallLimit(), Retries: spec.RetryLimit()}
		check := func(field string, err error) {
			if err != nil {
				d.FailAt(resource, "spec."+field, err)
			}
		}
		for i, path := range spec.GPGKeys {
			check(fmt.Sprintf("gpgKeys[%d]", i), r.GPG.AddFile(d.Input(path)))
		}
		for i, path := range spec.Ed25519Keys {
			set, err := readEd25519(d.Input(path))
			r.Ed25519 = append(r.Ed25519, set...)
			check(fmt.Sprintf("ed25519Keys[%d]", i), err)
		}
		pem := func(field string, path v1.Path) []byte {
			if path == "" {
				return nil
			}
			text, err := textfile.Read(d.Input(path))
			check(field, err)
			return []byte(text)
		}
		r.CA, r.ClientCert, r.ClientKey = pem("caFile", spec.CAFile), pem("clientCert", spec.ClientCert), pem("clientKey", spec.ClientKey)
		if !d.Failed(resource.ID()) {
			_, err := r.Transport()
			check("", err)
		}
		d.Remotes[resource.Metadata.Name] = r
	}
}

func readEd25519(path string) (keys.Ed25519, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	set, err := keys.ParseEd25519(text)
	if err != nil {
		return nil, fmt.Errorf("%s:%w", path, err)
	}
	return set, nil
}

func configOf(p *pass.Pass) remotes.Config {
	return remotes.Config{Sysroot: p.Sysroot, SeenAt: cmp.Or(p.SeenAt, p.Sysroot.Path)}
}

func configure(ctx context.Context, p *pass.Pass) {
	config := configOf(p)
	present, err := config.List()
	for _, resource := range v1.OfKind[*v1.Remote](p.Desired.Resources) {
		if err != nil {
			p.Fail(resource.ID(), err)
		}
		if p.Failed(resource.ID()) {
			continue
		}
		name := resource.Metadata.Name
		wanted := p.Desired.Remotes[name]
		found, exists := present[name]
		found.Name = name
		task := pass.Task{Resource: resource.ID(), Run: func() error { return config.Write(found, wanted) }}
		switch differences := found.Differences(wanted); {
		case !exists:
			task.Actions = []pass.Action{{Verb: pass.Create, Target: "remote " + name, Details: []string{"url " + download.Redact(wanted.URL)}}}
		case len(differences) > 0:
			task.Actions = []pass.Action{{Verb: pass.Update, Target: "remote " + name, Details: differences}}
		case found.Owned:
			continue
		default:
			task.Run = func() error { return config.Adopt(found) }
		}
		p.Do(ctx, task)
	}
}

// settle looks at the remotes again after a switch: the new tree may define one of them too.
func settle(ctx context.Context, p *pass.Pass) {
	if p.Apply && p.Menu != nil {
		configure(ctx, p)
	}
	prune(ctx, p)
}

func prune(ctx context.Context, p *pass.Pass) {
	config := configOf(p)
	present, _ := config.List() // configure has reported it, if there is a Remote that it concerns
	for _, name := range slices.Sorted(maps.Keys(present)) {
		id := v1.ID{Kind: v1.KindRemote, Name: name}
		switch {
		case !present[name].Owned || p.Desired.Declares(id):
		case !p.Prune:
			p.Note(id, "it is declared no more; --prune removes it")
		default:
			p.Do(ctx, pass.Task{
				Resource: id,
				Actions:  []pass.Action{{Verb: pass.Remove, Target: "remote " + name, Reason: "it is declared no more"}},
				Run: func() error {
					p.Untidy()
					return config.Remove(present[name])
				},
			})
		}
	}
}
