package edits

import (
	"context"
	"errors"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/node/aside"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/pass"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// item is an edit that has content. A removal, and a folder's own mode, have nothing to copy.
type item struct {
	path    string
	onHost  string // only to compare with
	copyOut func(to string) error
}

// inPlace returns the items for what is at some paths of the /etc.
func (e *etc) inPlace(paths []string) (items []item) {
	for _, c := range e.changesAt(paths) {
		if c.Local.Mode.IsRegular() || c.Local.Mode.IsSymlink() {
			items = append(items, item{c.Path, filepath.Join(e.Root, c.Path), func(to string) error { return etcmerge.CopyOut(e.Root, c, to) }})
		}
	}
	return items
}

// originals is inPlace, but for an edit that a declared file has replaced it gives the ledger's copy.
func (e *etc) originals(paths []string) (items []item) {
	var others []string
	for _, name := range paths {
		if saved := e.ledger.Saved(name); saved != "" {
			items = append(items, item{name, saved, func(to string) error { return filetree.Copy(saved, to) }})
		} else {
			others = append(others, name)
		}
	}
	return append(items, e.inPlace(others)...)
}

// maxItems is how many edits are set aside one by one. More go together, as one item for /etc.
const maxItems = 50

// setAside keeps copies of edits, unless it has them already.
func setAside(ctx context.Context, p *pass.Pass, e *etc, items []item, reason string) error {
	if len(items) == 0 {
		return nil
	}
	store := aside.Of(p.Records, p.Sysroot.Var)
	known, _ := store.List() // without the list, an edit is kept twice
	items = slices.DeleteFunc(items, func(i item) bool {
		return slices.ContainsFunc(known, func(k aside.Item) bool {
			if k.Path != i.path || k.Stateroot != e.Stateroot {
				return false
			}
			return isSameFile(k.Copy, i.onHost)
		})
	})
	var details []string
	if len(items) > maxItems {
		for _, i := range items {
			details = append(details, i.path)
		}
		items = []item{together(items)}
	}
	for _, i := range items {
		actions := []pass.Action{{Verb: pass.SetAside, Target: i.path, Reason: reason, Details: details}}
		err := p.Try(ctx, pass.Task{Resource: pass.ResourceOf(e.Deployment), Actions: actions, Run: func() error {
			kept, err := store.Keep(aside.Item{Stateroot: e.Stateroot, Path: i.path, Reason: reason}, i.copyOut)
			actions[0].Details = append(details, "kept in "+kept.Copy)
			return err
		}})
		if err != nil {
			return err
		}
	}
	return nil
}

func isSameFile(a, b string) bool {
	first, _ := inode.Read(a) // what cannot be read is not known to be the same
	second, _ := inode.Read(b)
	if first.Size != second.Size || first.Target != "" || first.ID == second.ID || first.Size > 1<<20 {
		return first.Exists() && (first.ID == second.ID || first.Target != "" && first.Target == second.Target)
	}
	same, _ := filetree.SameContent(a, b)
	return same
}

func together(items []item) item {
	return item{path: "/etc", copyOut: func(dest string) error {
		for _, i := range items {
			to := filepath.Join(dest, strings.TrimPrefix(i.path, "/etc"))
			// A path may have both an original and a later edit.
			if filetree.Exists(to) {
				to += ".edited"
			}
			folder, err := rootpath.Dir(filepath.Dir(dest)).MkdirAll(path.Dir(i.path), func(string) uint32 { return 0o700 })
			if err != nil {
				return err
			}
			if err := errors.Join(folder.Close(), i.copyOut(to)); err != nil {
				return err
			}
		}
		return nil
	}}
}
