package export

import (
	"errors"
	"fmt"
	"log/slog"
	"path"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/node/edits"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/pass"
	"reconcile/internal/sys/glob"
	"reconcile/internal/sys/rootpath"
)

// unshared lists the files of /etc that belong to one machine, or that programs keep for themselves.
var unshared = []string{"/etc/machine-id", "/etc/ssh/ssh_host_*", "/etc/.updated", "/etc/.pwd.lock", "/etc/ld.so.cache", "/etc/*-", "/etc/mtab", "/etc/ostree/remotes.d", "/etc/ostree/remotes.d/*"}

// claim is what is known of how a path came to be as it is.
type claim struct {
	by        []files.Resource // none for a local change, or a path of the commit
	units     []records.Unit
	owner     accounts.Owner
	onlyOwner bool // nothing else is declared of it
	keepPerm  bool
	secret    bool
	// recorded is what the declaration or the commit has at the path. Without it, only the disk tells.
	recorded   *files.State
	isDeclared bool // owner is all that is to be said of the owner
}

func declaredClaim(e files.Entry) claim {
	c := claim{
		units: e.Units, owner: e.Owner, onlyOwner: e.Kind == files.Existing, keepPerm: e.KeepPerm, secret: e.Content.Secret,
		recorded: &files.State{}, isDeclared: true,
	}
	if e.Kind != files.Absent && e.Kind != files.Existing {
		c.recorded = new(e.State())
	}
	for _, by := range e.Claims {
		c.by = append(c.by, by.Resource)
	}
	return c
}

// claims returns the paths that the manifests must name, and the folders that an account could once
// put things into.
func (x *exporter) claims(d *sysroot.Deployment) (claims map[string]claim, wasExposed map[string]bool) {
	claims, wasExposed = map[string]claim{}, map[string]bool{}
	for _, dir := range []string{x.pass.EtcLedger(d), x.pass.Records.VarLedger(d.Stateroot)} {
		ledger, err := files.OpenLedger(dir)
		x.check(err)
		for name, record := range ledger.All() {
			claims[name] = claim{by: record.By, units: record.Units, onlyOwner: !record.Replaced, secret: record.Secret}
			wasExposed[name] = record.WasExposed
		}
	}
	declared, err := files.DeclarationDir(x.pass.Records.Declaration(d.ID())).Load("")
	if x.check(err); declared != nil {
		addDeclared(claims, declared)
	}
	if x.Etc {
		x.addLocalChanges(claims, d)
	}
	x.addLayered(claims, d)
	return claims, wasExposed
}

// addDeclared puts a declaration in place of what the ledgers say. A path that only they know stays:
// an earlier version may have written it, which keeps no declaration.
func addDeclared(claims map[string]claim, declared *files.Declaration) {
	for _, name := range declared.Lingering {
		delete(claims, name)
	}
	for _, e := range declared.Entries {
		for dir := path.Dir(e.Path); dir != "/"; dir = path.Dir(dir) {
			if !claims[dir].isDeclared {
				delete(claims, dir) // a mere parent
			}
		}
		claims[e.Path] = declaredClaim(e)
	}
}

// addLocalChanges adds the edits of /etc, but not those that a pass would undo.
func (x *exporter) addLocalChanges(claims map[string]claim, d *sysroot.Deployment) {
	isBehind, err := edits.IsBehind(x.pass, d)
	if x.check(err); isBehind {
		x.check(fmt.Errorf("the running /etc has edits that the default generation, %s, has yet to get; run `reconcile carry-edits`, and export again", d))
	}
	changes, err := etcmerge.Changes(d.Root)
	x.check(err)
	defaults := files.Checkout{Disk: files.NewDisk(d.Root, "/")}
	var leftOut []string
	for _, change := range changes {
		c, isClaimed := claims[change.Path]
		isDecided := c.isDeclared && !c.onlyOwner && !c.keepPerm
		if glob.MatchAny(unshared, change.Path) || isDecided || isClaimed && change.OnlyOwner {
			continue
		}
		if slices.ContainsFunc(leftOut, func(dir string) bool { return rootpath.Under(change.Path, dir) }) {
			continue
		}
		shipped, err := defaults.Stat(change.Path)
		if x.check(err); shipped.Exists() && change.Local.Exists() && shipped.Mode.IsDir() != change.Local.Mode.IsDir() {
			slog.Warn("a path is left out, with all below it: a manifest cannot put a "+change.Local.Mode.Noun()+" in the place of the tree's "+shipped.Mode.Noun(), "path", change.Path)
			leftOut = append(leftOut, change.Path)
			continue
		}
		claims[change.Path] = claim{by: c.by, units: c.units, owner: c.owner, secret: c.secret}
	}
}

// nameOf returns the name of the resource of a kind that claimed the path, or "".
func (c claim) nameOf(kind v1.Kind) string {
	for _, resource := range c.by {
		if id := pass.IDOf(resource); id.Kind == kind {
			return id.Name
		}
	}
	return ""
}

// addLayered adds what was laid on the generation's foundation, as the commit has it.
func (x *exporter) addLayered(claims map[string]claim, d *sysroot.Deployment) {
	foundation := pass.OriginOf(d).Foundation
	if foundation == d.Commit {
		return
	}
	before, err1 := x.pass.Stored(foundation)
	after, err2 := x.pass.Stored(d.Commit)
	if x.check(errors.Join(err1, err2)); x.err != nil {
		return
	}
	record, err := x.pass.Records.Generation(d.ID()).Load()
	x.check(err)
	base, final := files.Tree{Root: before.Tree}, files.Tree{Root: after.Tree}
	add := func(name string, node *tree.Node) (*tree.Node, error) {
		state, err1 := final.Stat(name)
		change, _, err2 := files.Compare(name, base, final)
		// A copy of a file that only has another owner would hide the base's updates to it.
		onlyOwner := change.OnlyOwner && !state.Mode.IsSymlink()
		claims[name] = claim{recorded: &state, onlyOwner: onlyOwner, secret: slices.Contains(record.Secrets, name)}
		return node, errors.Join(err1, err2)
	}
	differences, err := tree.Diff("", before.Tree, after.Tree)
	x.check(err)
	for _, difference := range differences {
		_, err := add(difference.Path, difference.New)
		if x.check(err); !difference.Old.IsDir() {
			x.check(difference.New.Walk(difference.Path, add))
		}
	}
}
