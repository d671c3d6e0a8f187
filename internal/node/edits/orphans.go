package edits

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/node/aside"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/sys/filetree"
)

// SaveOrphans sets aside the edits of which a generation that is about to go holds the only copy.
func SaveOrphans(ctx context.Context, p *pass.Pass, going *sysroot.Deployment, staying []*sysroot.Deployment) error {
	e, err := read(p, going)
	if err != nil {
		return err
	}
	all, err := e.kept()
	if err != nil {
		return err
	}
	staying = slices.DeleteFunc(slices.Clone(staying), func(d *sysroot.Deployment) bool { return d.Stateroot != going.Stateroot })
	// The records settle it for nearly all, so that no other /etc has to be read.
	var others []policy.Etc
	for _, d := range staying {
		history, _ := p.Records.History(string(pass.Name(d))).Load() // without it, more is set aside
		if d.Root == "" && slices.ContainsFunc(p.Lines, func(l *pass.Line) bool { return l.Target == d && l.Predecessor == going }) {
			return nil // a planned generation will get them all
		}
		others = append(others, policy.Etc{ID: pass.Name(d), History: history})
	}
	orphans := policy.Orphans(e.with(all), others)
	for i, d := range staying {
		if len(orphans) == 0 || d.Root == "" {
			continue
		}
		if other, err := read(p, d); err == nil { // one that cannot be read holds no copy
			others[i].Edits, _ = other.kept()
			orphans = policy.Orphans(e.with(all), others)
		}
	}
	return setAside(ctx, p, e, orphans, "only generation "+going.String()+" had this edit")
}

// maxItems is how many edits are set aside one by one. More go together, as one item for /etc.
const maxItems = 50

// setAside keeps copies of edits. A removal, and a folder's own mode, have nothing to copy.
func setAside(ctx context.Context, p *pass.Pass, e *etc, paths []string, reason string) error {
	hasContent := map[string]bool{}
	for _, c := range e.changes {
		hasContent[c.Path] = c.Local.Mode.IsRegular() || c.Local.Mode.IsSymlink()
	}
	paths = slices.DeleteFunc(slices.Clone(paths), func(name string) bool { return !hasContent[name] && e.ledger.Saved(name) == "" })
	keep := func(name string, details []string, fill func(dest string) error) error {
		actions := []pass.Action{{Verb: pass.SetAside, Target: name, Reason: reason, Details: details}}
		return p.Try(ctx, pass.Task{Resource: pass.ResourceOf(e.Deployment), Actions: actions, Run: func() error {
			item, err := aside.Of(p.Records).Keep(aside.Item{Stateroot: e.Stateroot, Path: name, Reason: reason}, fill)
			actions[0].Details = append(details, "kept in "+item.Copy)
			return err
		}})
	}
	if len(paths) > maxItems {
		return keep("/etc", paths, func(dest string) (err error) {
			for _, name := range paths {
				to := filepath.Join(dest, strings.TrimPrefix(name, "/etc"))
				err = errors.Join(err, os.MkdirAll(filepath.Dir(to), 0o700), e.copyOut(name, to))
			}
			return err
		})
	}
	for _, name := range paths {
		if err := keep(name, nil, func(dest string) error { return e.copyOut(name, dest) }); err != nil {
			return err
		}
	}
	return nil
}

func (e *etc) copyOut(name, to string) error {
	if saved := e.ledger.Saved(name); saved != "" {
		return filetree.Copy(saved, to)
	}
	return etcmerge.CopyOut(e.Root, name, to)
}
