package deployment

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"reconcile/internal/boot/kernel"
	"reconcile/internal/node/edits"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/keyfile"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/source/rootfs"
)

// build finds a generation that has what is declared, or prepares one beside the running one.
// Nothing boots a new one until the switch.
func build(ctx context.Context, w work) error {
	for _, d := range w.candidates() {
		if d.Commit == w.Final.Sum && slices.Equal(w.argsInPlaceOf(d), d.Args) {
			w.Target = d
			return w.reuse(ctx)
		}
	}
	if !pass.BeginBuild(w.pass, w.Line) {
		return nil
	}
	d, err := w.planGeneration()
	if err != nil {
		return err
	}
	etc, err := edits.Inherit(w.pass, w.Line)
	if err != nil {
		return err
	}
	w.Target, w.IsNew = d, true
	actions := append([]pass.Action{w.describe(etc)}, etc.Actions...)
	w.pass.Do(ctx, pass.Task{Resource: w.ID(), Line: w.Line, Actions: actions, Run: func() error {
		w.pass.Untidy()
		if err := w.pass.Sysroot.Checkout(ctx, d, w.Final.Sum, pass.Reserved(w.pass, d.Stateroot)...); err != nil {
			return fmt.Errorf("check out %s: %w", w.Final.Sum.Short(), err)
		}
		actions[0].Target = "generation " + d.String()
		record := records.Generation{Checks: w.checks(), Secrets: w.secrets(nil)}
		w.noteContent(&record)
		if len(record.Checks) > 0 {
			record.Health = policy.OnTrial
		}
		if err := etc.Give(w.pass, d, record); err != nil {
			return fmt.Errorf("merge /etc: %w", err)
		}
		if err := w.prepareVar(ctx); err != nil {
			return fmt.Errorf("prepare /var: %w", err)
		}
		return nil
	}})
	return nil
}

func (w work) planGeneration() (d *sysroot.Deployment, err error) {
	s := w.pass.Sysroot
	if s.Staged != nil {
		return nil, fmt.Errorf("libostree has staged %s, which would take the new generation's place at shutdown; reboot into it, or drop it with `ostree admin undeploy 0`", s.Staged)
	}
	var system rootfs.OS
	if w.Final.Tree != nil {
		if system, err = rootfs.Inspect(w.Final.Tree); err != nil {
			return nil, err
		}
	}
	d = sysroot.Plan(w.Spec.Stateroot, system)
	if version := w.Final.Version(); !strings.Contains(d.Title, version) {
		d.Title += " " + version
	}
	d.Commit, d.Args = w.Final.Sum, w.argsInPlaceOf(w.forerunner())
	if w.forerunner() != nil {
		d.Origin = w.forerunner().Origin.Clone()
	}
	// Another tool's keys go on to the successor, but not those that speak of one deployment.
	d.Origin.RemoveGroup("libostree-transient")
	for _, key := range []string{"unlocked", "container-image-reference", "custom-url", "custom-description"} {
		d.Origin.Set("origin", key, "")
	}
	w.setOrigin(d.Origin)
	if setting, _ := d.Args.Value("ostree.prepare-root.composefs"); rootfs.RequiresComposefs(setting) ||
		s.Repo != nil && rootfs.RequiresComposefs(s.Repo.Config.Get("ex-integrity", "composefs")) {
		return nil, fmt.Errorf("the kernel arguments or the repository's config require composefs, and %w", rootfs.ErrComposefs)
	}
	_, err = s.Loaders()
	return d, err
}

func (w work) setOrigin(file *keyfile.File) {
	file.Set("origin", "refspec", pass.RefspecOf(w.Line))
	file.Set("origin", "override-commit", w.Spec.Source.Commit)
	pass.Origin{
		Deployment: w.Metadata.Name, Source: describeSource(w.Line), Args: w.declaredArgs(),
		Base: w.Base.Sum, Foundation: w.Foundation.Sum, Packages: w.Packages,
	}.WriteTo(file, w.Final.Sum)
}

// secrets returns the Secrets of a generation's record. Its commit stays as it is, so none is ever dropped.
func (w work) secrets(known []string) []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(known, w.pass.Upkeep.Secrets))))
}

func (w work) checks() (checks []records.Check) {
	for _, check := range w.Spec.HealthChecks {
		checks = append(checks, records.Check{Command: check.Command, Timeout: check.Limit()})
	}
	return checks
}

func (w work) describe(etc *edits.Inheritance) pass.Action {
	d, head := w.Target, w.Head()
	action := pass.Action{Verb: pass.Deploy, Target: "a new generation", Reason: "there is none yet"}
	add := func(format string, args ...any) {
		action.Details = append(action.Details, fmt.Sprintf(format, args...))
	}
	if head != nil {
		origin := pass.OriginOf(head)
		var changed []string
		for what, differs := range map[string]bool{
			"base": origin.Base != w.Base.Sum, "packages": origin.Packages.Active != w.Packages.Active,
			"layered files": !w.Refounded && head.Commit != w.Final.Sum, "kernel arguments": !slices.Equal(head.Args, d.Args),
		} {
			if differs {
				changed = append(changed, what)
			}
		}
		slices.Sort(changed)
		if len(changed) == 0 && edits.Clashes(w.pass, head) {
			changed = []string{"account numbers"}
		}
		action.Reason = "changed: " + cmp.Or(strings.Join(changed, ", "), "the commit")
	}
	if w.Final.Tree != nil {
		add("system %s", d.Title)
	} else {
		add("the tree can be checked only once it is there")
	}
	if head != nil && w.Base.Root == (object.Dir{}) {
		add("if it has the same content as now, no generation is made")
	}
	if head != nil && !d.Commit.IsZero() && d.Commit != head.Commit {
		add("commit %s -> %s", head.Commit.Short(), d.Commit.Short())
		action.Details = append(action.Details, w.versionChange(w.Final.Version())...)
	}
	var before kernel.Args
	if w.forerunner() != nil {
		before = w.forerunner().Args
	}
	if added := d.Args.Minus(before); len(added) > 0 {
		add("kernel arguments added: %s", added)
	}
	if removed := before.Minus(d.Args); len(removed) > 0 {
		add("kernel arguments removed: %s", removed)
	}
	if len(d.Args.Minus(before))+len(before.Minus(d.Args)) == 0 && !slices.Equal(before, d.Args) {
		add("kernel arguments reordered: %s", d.Args)
	}
	if etc.Count() > 0 {
		add("paths of /etc to merge from %s: %d", w.Predecessor, etc.Count())
	}
	return action
}
