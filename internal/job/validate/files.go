package validate

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/config/selinux"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/sys/rootpath"
)

// trial lays a stateroot's declared paths on a source in memory, as its first pass would.
type trial struct {
	desired   *pass.Desired
	stateroot *pass.Stateroot
	source    source
	view      files.Tree
	strict    bool
	// captures says that a node may have packages which the manifests do not name.
	captures bool
}

func newTrial(d *pass.Desired, stateroot string, s source, strict bool) trial {
	captures := slices.ContainsFunc(v1.OfKind[*v1.PersistedPackages](d.Resources), func(p *v1.PersistedPackages) bool {
		return p.Spec.Stateroot == stateroot && p.Spec.Capture
	})
	return trial{desired: d, stateroot: d.Stateroots[stateroot], source: s, view: files.Tree{Root: s.root}, strict: strict, captures: captures}
}

func (t trial) readlink(name string) (string, error) {
	state, err := t.view.Stat(name)
	if !state.Exists() {
		return sysroot.SkeletonLink(name), err
	}
	return state.Target, err
}

// run fails the resources whose paths cannot be laid, and returns a fault of the tree that results.
func (t trial) run() error {
	if len(t.stateroot.Files) == 0 {
		return nil
	}
	entries, layered, kept := t.compose()
	// Packages bring accounts and paths, and only rpm can tell which.
	if len(t.stateroot.Packages) > 0 {
		return nil
	}
	layer, err := t.plan(layered, entries)
	if err != nil {
		return err
	}
	// Files in /usr/etc are the defaults of /etc, so the rest is planned on what the layer leaves.
	if len(layer.Changes) > 0 && len(layer.Faults) == 0 {
		t.view.Root = t.source.root.Clone()
		if err := layer.ApplyToTree(t.view.Root); err != nil {
			return err
		}
		if err := t.source.inspect(t.view.Root); err != nil {
			return fmt.Errorf("with the declared files laid, %w", err)
		}
	}
	_, err = t.plan(kept, entries)
	return err
}

// plan plans some of all the entries on the view, and reports their faults.
func (t trial) plan(some, all []files.Entry) (_ *files.Plan, err error) {
	scope := files.PlainScope(t.view)
	scope.Fixed = true
	read := files.Reader(all, t.readlink, t.view.Stat)
	if scope.Accounts, err = accounts.Read(read); err != nil {
		return nil, err
	}
	if _, err := selinux.Load(read); err != nil && !errors.Is(err, fs.ErrPermission) {
		return nil, err
	}
	plan := scope.Plan(some)
	for _, fault := range plan.Faults {
		t.report(fault, all)
	}
	return plan, nil
}

// compose settles the claims through the tree's symlinks. Of all entries, layered go into the commit,
// and kept into /etc and /var.
func (t trial) compose() (all, layered, kept []files.Entry) {
	all, faults := files.Compose(t.stateroot.Files, rootpath.Once(t.readlink))
	for _, e := range all {
		switch fault := files.Misplaced(e); {
		case fault != nil:
			faults = append(faults, fault)
		case e.Path == "/" || files.MountOf(e.Path) != "": // a folder that is only passed through
		case rootpath.Under(e.Path, "/etc") || rootpath.Under(e.Path, "/var"):
			kept = append(kept, e)
		default:
			layered = append(layered, e)
		}
	}
	for _, fault := range faults {
		t.desired.Fail(pass.IDOf(fault.Resource), fault)
	}
	return all, layered, kept
}

// report makes a fault an error, or a warning if it need not be one on a node that is in use.
func (t trial) report(fault *files.Error, entries []files.Entry) {
	i, isDeclared := slices.BinarySearchFunc(entries, fault.Path, func(e files.Entry, name string) int { return strings.Compare(e.Path, name) })
	state, _ := t.view.Stat(fault.Path) // the plan has read it
	isUnknown := errors.As(fault, new(*accounts.UnknownError))
	isMissing := isDeclared && entries[i].Kind == files.Existing && !state.Exists()
	if errors.Is(fault, fs.ErrPermission) || isMissing && t.isHidden(fault.Path) {
		return
	}
	id := pass.IDOf(fault.Resource)
	mayBeSound := isUnknown || rootpath.Under(fault.Path, "/var") || isMissing && (t.captures || rootpath.Under(fault.Path, "/etc"))
	if mayBeSound && !t.strict {
		pass.Warn(t.desired, id, fault.Position, "a new node would fail: %v", fault.Err)
	} else {
		t.desired.Fail(id, fault)
	}
}

// isHidden reports whether a path lies in a folder that this user cannot look into.
func (t trial) isHidden(name string) bool {
	return slices.ContainsFunc(t.source.closed, func(dir string) bool {
		if rootpath.Under(dir, "/usr/etc") && rootpath.Under(name, "/etc") {
			dir = strings.TrimPrefix(dir, "/usr")
		}
		moved, err := rootpath.Resolve(dir, t.readlink) // as /root is, into /var
		return err == nil && rootpath.Under(name, moved)
	})
}
