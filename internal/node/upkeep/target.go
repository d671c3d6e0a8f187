package upkeep

import (
	"errors"
	"os"
	"path/filepath"

	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/config/selinux"
	"reconcile/internal/node/aside"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/rootpath"
)

// Target is a Line's system as its files will find it: a generation on disk, or one that is foreseen.
type Target struct {
	etc, variable *files.Scope
	rest          files.View
	// uncertain is set in a plan that does not know the new tree, and so cannot tell a fault for sure.
	uncertain bool
	isVarNew  bool // /var is foreseen, and has yet to be filled
}

// Foresee describes the generation that a snapshot and the Line's predecessor will make.
func Foresee(p *pass.Pass, line *pass.Line, snapshot pass.Snapshot) (*Target, error) {
	return newTarget(p, line.Spec.Stateroot, p.VarOf(line), line.Predecessor, false, snapshot)
}

// targetOf describes the Line's newest generation.
func targetOf(p *pass.Pass, line *pass.Line) (t *Target, err error) {
	if line.IsNew && !p.Apply {
		t, err = Foresee(p, line, line.Final)
	} else {
		t, err = newTarget(p, line.Spec.Stateroot, p.VarOf(line), line.Target, true, line.Final)
	}
	if err == nil && len(line.Entries) > 0 {
		err = t.Learn(line.Entries)
	}
	if _, isUnsure := unreadOf(line); isUnsure {
		for _, scope := range t.scopes() {
			scope.IsGone = func(resource files.Resource) bool { return !p.Desired.Declares(pass.IDOf(resource)) }
		}
	}
	return t, err
}

// newTarget describes the generation from, if onDisk, or else the one that the snapshot will make of it.
func newTarget(p *pass.Pass, stateroot, varDir string, from *sysroot.Deployment, onDisk bool, snapshot pass.Snapshot) (*Target, error) {
	nothing, inVar := files.NewDisk("", "/"), files.NewDisk(varDir, "/var")
	if varDir == "/var" {
		inVar.Twin = filepath.Join(p.Sysroot.Path, "ostree/deploy", stateroot, "var")
	}
	t := &Target{
		etc:       &files.Scope{Prefix: "/etc", Current: nothing, Defaults: nothing, Withdraw: true},
		variable:  &files.Scope{Prefix: "/var", Current: inVar, Defaults: nothing, Withdraw: p.Prune, HoldsData: true},
		rest:      nothing,
		uncertain: !onDisk && snapshot.Tree == nil,
	}
	var err1, err2 error
	t.etc.Ledger, err1 = p.Upkeep.Ledgers.Open(p.EtcLedger(from))
	t.variable.Ledger, err2 = p.Upkeep.Ledgers.Open(p.Records.VarLedger(stateroot))
	root := ""
	if from != nil {
		root = from.Root
		t.etc.Current, t.etc.Defaults = files.NewDisk(filepath.Join(from.Root, "etc"), "/etc"), files.NewDisk(filepath.Join(from.Root, "usr/etc"), "/etc")
		t.rest = files.NewDisk(from.Root, "/")
	}
	if snapshot.Tree != nil {
		fresh := files.Tree{Root: snapshot.Tree}
		if t.rest = fresh; p.Sysroot.IsScratch() {
			fresh.OnDisk = repo.BareUser.OnDisk
		}
		t.variable.Shipped = fresh
		if !onDisk {
			t.etc.Current, t.etc.Defaults = files.Merged{Root: root, Local: t.etc.Current, NewDefaults: fresh, Ledger: t.etc.Ledger}, fresh
			if p.Sysroot.VarIsEmpty(stateroot) {
				t.variable.Current, t.isVarNew = fresh, true
			}
		}
	}
	t.etc.Shipped = t.etc.Defaults
	shelf := &aside.Shelf{Store: aside.Of(p.Records, p.Sysroot.Var), Stateroot: stateroot}
	links := &files.Links{Record: p.Records.RefusedLinks(stateroot)}
	for _, scope := range t.scopes() {
		scope.Aside, scope.Links = shelf, links
		scope.Unprivileged = os.Geteuid() != 0 && p.Sysroot.IsScratch()
		scope.Frozen = func(resource files.Resource) bool { return p.Failed(pass.IDOf(resource)) }
	}
	return t, errors.Join(err1, err2)
}

func (t *Target) scopes() []*files.Scope { return []*files.Scope{t.etc, t.variable} }

// CommitScope returns the scope of the paths that go into the commit. Each commit starts from the
// foundation, so there is nothing to take back.
func (t *Target) CommitScope() *files.Scope {
	scope := files.PlainScope(t.rest)
	scope.Fixed = true
	scope.Accounts, scope.Policy = t.etc.Accounts, t.etc.Policy
	return scope
}

// scopeOf returns nil for a path of the commit.
func (t *Target) scopeOf(name string) *files.Scope {
	switch {
	case rootpath.Under(name, t.etc.Prefix):
		return t.etc
	case rootpath.Under(name, t.variable.Prefix):
		return t.variable
	}
	return nil
}

// original returns what is at a path, had nothing ever been declared.
func (t *Target) original(name string) (files.State, error) {
	if scope := t.scopeOf(name); scope != nil {
		return scope.Original(name)
	}
	return t.rest.Stat(name)
}

// Readlink reads the symlinks that paths are resolved through: those that no account could have made.
func (t *Target) Readlink(name string) (string, error) {
	if target := sysroot.SkeletonLink(name); target != "" && t.isVarNew {
		if state, err := t.variable.Current.Stat(name); !state.Exists() {
			return target, err
		}
	}
	if scope := t.scopeOf(name); scope != nil {
		return scope.Readlink(name)
	}
	state, err := t.rest.Stat(name)
	if !state.Exists() && t.uncertain {
		// Until the tree is known, the best guess is that it has the usual shape.
		for _, home := range rootfs.Homes {
			if name == home.Path {
				return home.InVar, err
			}
		}
	}
	return state.Target, err
}

// Learn reads the target's accounts and SELinux policy, which declared files may be a part of.
func (t *Target) Learn(entries []files.Entry) error {
	read := files.Reader(entries, t.Readlink, t.original)
	db, err1 := accounts.Read(read)
	policy, err2 := selinux.Load(read)
	// The new tree's accounts will be added to an account file that was edited.
	if merged, foreseen := t.etc.Current.(files.Merged); foreseen && err1 == nil {
		var fresh accounts.DB
		fresh, err1 = accounts.Read(files.Reader(entries, t.Readlink, merged.NewDefaults.Stat))
		db = db.Or(fresh)
	}
	for _, scope := range t.scopes() {
		scope.Accounts, scope.Policy = db, policy
	}
	return errors.Join(err1, err2)
}
