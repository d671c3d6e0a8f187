package overlay

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"

	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/config/selinux"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/rootpath"
)

// target is a Line's system as its files will find it: a generation on disk, or one that is foreseen.
type target struct {
	etc, variable *files.Scope
	rest          files.View
	// uncertain is set in a plan that does not know the new tree, and so cannot tell a fault for sure.
	uncertain bool
}

// newTarget describes the generation on disk, if there is one, or else the one that the snapshot
// and the Line's predecessor will make.
func newTarget(p *pass.Pass, line *pass.Line, onDisk *sysroot.Deployment, snapshot pass.Snapshot) (*target, error) {
	from := cmp.Or(onDisk, line.Predecessor)
	nothing := files.NewDisk("", "/")
	t := &target{
		etc:       &files.Scope{Prefix: "/etc", Current: nothing, Defaults: nothing, Withdraw: true},
		variable:  &files.Scope{Prefix: "/var", Current: files.NewDisk(p.VarOf(line), "/var"), Defaults: nothing, Withdraw: p.Prune},
		rest:      nothing,
		uncertain: onDisk == nil && snapshot.Tree == nil,
	}
	if from != nil {
		t.etc.Current, t.etc.Defaults = files.NewDisk(filepath.Join(from.Root, "etc"), "/etc"), files.NewDisk(filepath.Join(from.Root, "usr/etc"), "/etc")
		t.rest = files.NewDisk(from.Root, "/")
	}
	if snapshot.Tree != nil {
		fresh := files.Tree{Root: snapshot.Tree}
		if t.rest = fresh; p.Sysroot.IsScratch() {
			fresh.OnDisk = repo.BareUser.OnDisk
		}
		if onDisk == nil {
			t.etc.Current, t.etc.Defaults = files.Merged{Local: t.etc.Current, OldDefaults: t.etc.Defaults, NewDefaults: fresh}, fresh
			if p.Sysroot.VarIsEmpty(line.Spec.Stateroot) {
				t.variable.Current = fresh
			}
		}
	}
	var err1, err2 error
	t.etc.Ledger, err1 = files.OpenLedger(p.EtcLedger(from))
	t.variable.Ledger, err2 = files.OpenLedger(p.Records.VarLedger(line.Spec.Stateroot))
	for _, scope := range t.scopes() {
		scope.Unprivileged = os.Geteuid() != 0 && p.Sysroot.IsScratch()
		scope.Frozen = func(resource files.Resource) bool { return p.Failed(pass.IDOf(resource)) }
	}
	return t, errors.Join(err1, err2)
}

func (t *target) scopes() []*files.Scope { return []*files.Scope{t.etc, t.variable} }

// original returns what is at a path, had nothing ever been declared.
func (t *target) original(name string) (files.State, error) {
	for _, scope := range t.scopes() {
		if rootpath.Under(name, scope.Prefix) {
			return scope.Original(name)
		}
	}
	return t.rest.Stat(name)
}

func (t *target) readlink(name string) (string, error) {
	state, err := t.original(name)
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

// learn reads the target's accounts and SELinux policy, which declared files may be a part of.
func (t *target) learn(entries []files.Entry) error {
	read := files.Reader(entries, t.readlink, t.original)
	db, err1 := accounts.Read(read)
	policy, err2 := selinux.Load(read)
	// The new tree's accounts will be added to an account file that was edited.
	if merged, foreseen := t.etc.Current.(files.Merged); foreseen && err1 == nil {
		var fresh accounts.DB
		fresh, err1 = accounts.Read(files.Reader(entries, t.readlink, merged.NewDefaults.Stat))
		db = db.Or(fresh)
	}
	for _, scope := range t.scopes() {
		scope.Accounts, scope.Policy = db, policy
	}
	return errors.Join(err1, err2)
}
