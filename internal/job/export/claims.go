package export

import (
	"errors"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/pass"
	"reconcile/internal/sys/glob"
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
}

// claims returns the paths that the manifests must name.
func (x *exporter) claims(d *sysroot.Deployment) map[string]claim {
	claims := map[string]claim{}
	declared, err := files.DeclarationDir(x.pass.Records.Declaration(d.ID())).Load("")
	x.check(err)
	for _, dir := range []string{x.pass.EtcLedger(d), x.pass.Records.VarLedger(d.Stateroot)} {
		ledger, err := files.OpenLedger(dir)
		x.check(err)
		for name, record := range ledger.All() {
			claims[name] = claim{by: record.By, units: record.Units, onlyOwner: !record.Replaced}
		}
	}
	if declared != nil {
		for _, e := range declared.Entries {
			c := claim{units: e.Units, owner: e.Owner, onlyOwner: e.Kind == files.Existing, keepPerm: e.KeepPerm}
			for _, by := range e.Claims {
				c.by = append(c.by, by.Resource)
			}
			claims[e.Path] = c
		}
	}
	if x.Etc {
		changes, err := etcmerge.Changes(d.Root)
		x.check(err)
		for _, change := range changes {
			if c, isClaimed := claims[change.Path]; !glob.MatchAny(unshared, change.Path) && (!isClaimed || !change.OnlyOwner) {
				c.onlyOwner, c.keepPerm = false, false
				claims[change.Path] = c
			}
		}
	}
	for _, name := range x.layeredPaths(d) {
		claims[name] = claim{}
	}
	return claims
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

// layeredPaths lists what was laid on the generation's foundation.
func (x *exporter) layeredPaths(d *sysroot.Deployment) (paths []string) {
	foundation := pass.OriginOf(d).Foundation
	if foundation == d.Commit {
		return nil
	}
	before, err1 := x.pass.Stored(foundation)
	after, err2 := x.pass.Stored(d.Commit)
	if x.check(errors.Join(err1, err2)); x.err != nil {
		return nil
	}
	differences, err := tree.Diff("", before.Tree, after.Tree)
	x.check(err)
	for _, difference := range differences {
		if paths = append(paths, difference.Path); !difference.Old.IsDir() {
			x.check(difference.New.Walk(difference.Path, func(name string, node *tree.Node) (*tree.Node, error) {
				paths = append(paths, name)
				return node, nil
			}))
		}
	}
	return paths
}
