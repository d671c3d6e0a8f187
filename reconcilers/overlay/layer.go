package overlay

import (
	"context"
	"path"
	"slices"

	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/node/upkeep"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/pass"
	"reconcile/internal/sys/rootpath"
)

// layer sorts each Line's entries by where their paths lead, and lays those outside /etc and /var
// on its foundation.
func layer(ctx context.Context, p *pass.Pass) {
	for _, line := range p.Active() {
		line.Final = line.Foundation
		if err := layerLine(ctx, p, line); err != nil {
			p.Stop(line, line.ID(), err)
		}
	}
}

func layerLine(ctx context.Context, p *pass.Pass, line *pass.Line) error {
	var layered []files.Entry
	var t *upkeep.Target
	if len(line.Declared.Files) > 0 {
		var err error
		if t, err = upkeep.Foresee(p, line, line.Foundation); err != nil {
			return err
		}
		layered = classify(p, line, t)
	}
	if line.Foundation.Tree == nil {
		describeUnbuilt(ctx, p, line, layered)
		return nil
	}
	if len(layered) > 0 {
		if err := t.Learn(slices.Concat(line.Entries, layered)); err != nil {
			return err
		}
		plan := t.CommitScope().Plan(layered)
		hold(p, line, plan.Faults)
		var err error
		if line.Final, err = p.DeriveOnce(ctx, line.Foundation, "Declared files", plan.ApplyToTree); err != nil {
			return err
		}
	}
	return describeLayer(ctx, p, line, layered)
}

// classify leaves the entries of /etc and /var with the Line, and returns the others.
func classify(p *pass.Pass, line *pass.Line, t *upkeep.Target) (layered []files.Entry) {
	entries, faults := files.Compose(line.Declared.Files, rootpath.Once(t.Readlink))
	for _, e := range entries {
		under := func(dir string) bool { return rootpath.Under(e.Path, dir) }
		switch fault := files.Misplaced(e); {
		case fault != nil:
			faults = append(faults, fault)
		case e.Path == "/" || files.MountOf(e.Path) != "": // a folder that is only passed through
		case under("/etc") || under("/var"):
			line.Entries = append(line.Entries, e)
		default:
			layered = append(layered, e)
			if e.Content.Secret {
				p.Upkeep.Secrets = append(p.Upkeep.Secrets, e.Path)
			}
		}
	}
	hold(p, line, faults)
	return layered
}

func hold(p *pass.Pass, line *pass.Line, faults []*files.Error) {
	for _, fault := range faults {
		p.Fail(pass.IDOf(fault.Resource), fault)
		line.Hold(pass.IDOf(fault.Resource))
	}
}

func describeUnbuilt(ctx context.Context, p *pass.Pass, line *pass.Line, layered []files.Entry) {
	task := pass.Task{Line: line}
	for _, e := range layered {
		if e.Kind != files.Folder || !e.KeepPerm {
			task.Actions = append(task.Actions, pass.Action{
				Resource: pass.IDOf(e.Claims[0].Resource), Verb: pass.Lay, Target: e.Path, Reason: "it goes into the new commit, once that is built",
			})
		}
	}
	p.Do(ctx, task)
}

// describeLayer says how the declared paths differ from those of the newest generation.
func describeLayer(ctx context.Context, p *pass.Pass, line *pass.Line, layered []files.Entry) error {
	before, head := line.Foundation, line.Head()
	if head != nil && head.Commit == line.Final.Sum {
		return nil
	}
	var record records.Generation
	if head != nil && p.HasCommit(head.Commit) {
		var err error
		if before, err = p.Stored(head.Commit); err != nil {
			return err
		}
		record, _ = p.Records.Generation(head.ID()).Load() // whatever changes a damaged one reports it
	}
	var changes []files.Change
	declared := map[string]bool{}
	compare := func(name string, entry *files.Entry) error {
		change, differs, err := files.Compare(name, files.Tree{Root: before.Tree}, files.Tree{Root: line.Final.Tree})
		change.Restores = entry == nil
		if entry != nil {
			change.Attribute(*entry)
		}
		if slices.Contains(record.Secrets, name) {
			change.HideSecret()
		}
		if differs {
			changes = append(changes, change)
		}
		return err
	}
	for i, e := range layered {
		for dir := e.Path; dir != "/"; dir = path.Dir(dir) {
			declared[dir] = true
		}
		if err := compare(e.Path, &layered[i]); err != nil {
			return err
		}
	}
	// On the same foundation, any other difference is a path that was declared before.
	if head != nil && pass.OriginOf(head).Foundation == line.Foundation.Sum {
		differences, err := tree.Diff("", before.Tree, line.Final.Tree)
		for _, difference := range differences {
			if !declared[difference.Path] && err == nil {
				err = compare(difference.Path, nil)
			}
		}
		if err != nil {
			return err
		}
	}
	p.Do(ctx, pass.Task{Resource: line.ID(), Line: line, Actions: pass.FileActions(changes)})
	line.Laid = append(line.Laid, changes...)
	return nil
}
