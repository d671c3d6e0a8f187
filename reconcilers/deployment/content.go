package deployment

import (
	"crypto/sha256"
	"fmt"
	"path"
	"slices"

	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/policy"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/rootpath"
)

// digest sums up what is declared for the Line. It is zero while the base is not known.
func (w work) digest() policy.Content {
	if w.Base.Root == (object.Dir{}) {
		return policy.Content{}
	}
	content := policy.Content{Base: w.Base.Root.ContentChecksum(), Args: w.declaredArgs()}
	inputs, system, live := sha256.New(), sha256.New(), sha256.New()
	fmt.Fprintf(inputs, "%s %s %q %v\n", content.Base, w.Packages.Requested, content.Args, w.checks())
	for _, e := range w.Declared.Files {
		e.Digest(inputs)
	}
	fmt.Fprintf(system, "%s %s %q\n", content.Base, w.Packages.Active, content.Args)
	for _, e := range w.resultingFiles() {
		if isLive(e.Path) {
			// Neither its service nor a rollback changes what is declared by rewriting such a file.
			if e.Content.IsOwn {
				e.Content = files.Content{}
			}
			e.Digest(live)
		} else {
			e.Digest(system)
		}
	}
	content.Inputs, content.System = object.SumOf(inputs), object.SumOf(system)
	for _, check := range w.checks() {
		fmt.Fprintf(live, "%q %d\n", check.Command, check.Timeout)
	}
	fmt.Fprintln(live, content.System)
	content.Result = object.SumOf(live)
	return content
}

// resultingFiles returns the declared paths without all that only tells how they were written down.
func (w work) resultingFiles() (entries []files.Entry) {
	parents := map[string]bool{}
	for _, e := range slices.Backward(w.Declared.Composed) {
		isImplied := e.Kind == files.Folder && e.KeepPerm && e.Owner == accounts.Owner{} && parents[e.Path]
		for dir := path.Dir(e.Path); !parents[dir]; dir = path.Dir(dir) {
			parents[dir] = true
		}
		if e.Kind == files.File || e.Kind == files.Symlink {
			e.Owner = accounts.Owner{User: unlessRoot(e.Owner.User), Group: unlessRoot(e.Owner.Group)}
		}
		if e.Kind == files.Symlink {
			e.Perm = 0
		}
		if !isImplied {
			entries = append(entries, e)
		}
	}
	return entries
}

func unlessRoot(account string) string {
	if account == "root" || account == "0" {
		return ""
	}
	return account
}

// isLive reports whether a path changes without a new generation, in a tree of the usual shape.
func isLive(name string) bool {
	for _, home := range rootfs.Homes {
		if rootpath.Under(name, home.Path) {
			return true
		}
	}
	return rootpath.Under(name, "/etc") || rootpath.Under(name, "/var")
}

func (w work) noteContent(record *records.Generation) {
	c := w.Content
	record.Inputs, record.System, record.Result = c.Inputs, c.System, c.Result
	if c.GoesBack && w.Target != w.pass.Sysroot.Booted {
		record.Awaited = c.Result
	}
}
