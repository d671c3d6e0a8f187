package export

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/pass"
)

// unshared lists the files of /etc that belong to one machine, or that programs keep for themselves.
var unshared = []string{"/etc/machine-id", "/etc/ssh/ssh_host_*", "/etc/.updated", "/etc/.pwd.lock", "/etc/ld.so.cache", "/etc/*-", "/etc/mtab", "/etc/ostree/remotes.d", "/etc/ostree/remotes.d/*"}

// exportFiles describes a generation's declared files and, if asked, its other changes of /etc.
func (x *exporter) exportFiles(d *sysroot.Deployment) {
	ledger, err := files.OpenLedger(x.pass.EtcLedger(d))
	x.check(err)
	replaced := map[string]bool{} // false where only the owner is declared
	for name, record := range ledger.All() {
		replaced[name] = record.Replaced
	}
	if x.Etc {
		changes, err := etcmerge.Changes(d.Root)
		x.check(err)
		for _, c := range changes {
			isUnshared := slices.ContainsFunc(unshared, func(glob string) bool { matches, _ := path.Match(glob, c.Path); return matches })
			if _, declared := replaced[c.Path]; !isUnshared && (!declared || !c.OnlyOwner) {
				replaced[c.Path] = true
			}
		}
	}
	for _, name := range x.layeredPaths(d) {
		replaced[name] = true
	}
	overlay := pass.Named(&v1.Overlay{Spec: v1.OverlaySpec{Stateroot: d.Stateroot, Template: new(false)}}, d.Stateroot)
	owners := pass.Named(&v1.Ownership{Spec: v1.OwnershipSpec{Stateroot: d.Stateroot}}, d.Stateroot)
	disk := files.NewDisk(d.Root, "/")
	for _, name := range slices.Sorted(maps.Keys(replaced)) {
		state, err := disk.Stat(name)
		x.check(err)
		switch owner := fmt.Sprintf("%d:%d", state.UID, state.GID); {
		case !replaced[name] && state.Mode.IsRegular():
			owners.Spec.Entries = append(owners.Spec.Entries, v1.Owner{Path: name, Owner: owner})
		case !v1.IsTargetPath(name) || !utf8.ValidString(name+state.Target) || state.Mode.IsSpecial() || !state.Mode.IsDir() && len(state.Xattrs.Own()) > 0:
			slog.Warn("a path is left out: a manifest cannot hold its name, type or attributes", "path", name)
		default:
			overlay.Spec.Files = append(overlay.Spec.Files, x.describeFile(d, disk, name, state, owner))
		}
	}
	if len(overlay.Spec.Files) > 0 {
		x.resources = append(x.resources, overlay)
	}
	if len(owners.Spec.Entries) > 0 {
		x.resources = append(x.resources, owners)
	}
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

func (x *exporter) describeFile(d *sysroot.Deployment, disk files.View, name string, state files.State, owner string) v1.File {
	file := v1.File{Path: name, Absent: !state.Exists(), Directory: state.Mode.IsDir(), Symlink: state.Target}
	if state.UID+state.GID != 0 && !x.pass.Sysroot.IsScratch() {
		file.Owner = owner
	}
	if state.Mode.IsDir() || state.Mode.IsRegular() {
		file.Mode = new(v1.Mode(state.Mode.Perm()))
	}
	if !state.Mode.IsRegular() {
		return file
	}
	// Only what anyone may read goes into the manifests themselves.
	source := filepath.Join(d.Root, name)
	if state.Size < 64<<10 && files.IsPublic(name, disk) {
		data, err := os.ReadFile(source)
		x.check(err)
		isOdd := func(r rune) bool { return !unicode.IsPrint(r) && r != '\n' && r != '\t' }
		if text := string(data); utf8.ValidString(text) && !strings.ContainsFunc(text, isOdd) {
			file.Content = &text
			return file
		}
	}
	file.Source = x.file(source, path.Join("files", d.Stateroot, name))
	return file
}
