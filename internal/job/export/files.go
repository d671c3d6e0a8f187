package export

import (
	"cmp"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// describer turns the paths of one generation into Overlays and Ownerships.
type describer struct {
	*exporter
	generation *sysroot.Deployment
	system     system
	intended   intended
	accounts   accounts.DB
	overlays   map[string]*v1.Overlay // by name and units
	ownerships map[string]*v1.Ownership
}

// exportFiles describes a generation's declared files and, if asked, its other changes of /etc.
func (x *exporter) exportFiles(d *sysroot.Deployment) {
	w := describer{exporter: x, generation: d, overlays: map[string]*v1.Overlay{}, ownerships: map[string]*v1.Ownership{}}
	claims, wasExposed := x.claims(d)
	w.system = system{files.NewDisk(d.Root, "/"), files.NewDisk(x.pass.Sysroot.Var(d.Stateroot), "/var"), wasExposed}
	w.intended = intended{w.system, claims}
	w.accounts, _ = accounts.Read(rootpath.Dir(d.Root).ReadFile) // without them, owners are numbers
	for _, name := range slices.Sorted(maps.Keys(claims)) {
		if c := claims[name]; c.recorded != nil {
			w.describe(name, c, *c.recorded)
		} else {
			w.describeFound(name, c)
		}
	}
}

// describeFound describes a path of which only the disk tells.
func (w describer) describeFound(name string, c claim) {
	state, err := w.system.Stat(name)
	w.check(err)
	if why := w.system.doubt(name, state); why != "" {
		slog.Warn("a path is left out: "+why, "path", name)
		return
	}
	w.describe(name, c, state)
}

func (w describer) describe(name string, c claim, state files.State) {
	attributes := state.Xattrs.Own()
	switch {
	case c.onlyOwner && c.isDeclared:
		w.addOwner(name, c, state)
	case c.onlyOwner && state.Exists() && !state.Mode.IsSymlink() && (!state.Mode.IsDir() || c.nameOf(v1.KindOverlay) == ""):
		w.addOwner(name, c, state)
	case !v1.IsTargetPath(name) || !utf8.ValidString(name+state.Target) || state.Mode.IsSpecial() || !state.Mode.IsDir() && len(attributes.Without(inode.Capability)) > 0:
		slog.Warn("a path is left out: a manifest cannot hold its name, type or attributes", "path", name)
	case state.Mode.IsRegular() && len(attributes) > 0:
		w.addWithCapability(name, c, state)
	default:
		if file := w.describeFile(name, c, state); w.canName(file) {
			overlay := w.overlayOf(c)
			overlay.Spec.Files = append(overlay.Spec.Files, file)
		}
	}
}

// canName reports whether a file can be described without a copy, and warns if that will not last.
func (w describer) canName(file v1.File) bool {
	if file.Source == "" || w.Dir != "" {
		return true
	}
	found, _ := w.system.Stat(file.Path) // describeFile has reported it
	if rootpath.Under(file.Path, "/var") && (found.IsAccounts() || w.system.isExposed(file.Path)) {
		slog.Warn("a path is left out: as its own source, an account would decide its content; use --dir", "path", file.Path)
		return false
	}
	slog.Warn("a file is named where it is now, which an upgrade or its service may remove; use --dir for manifests that are to last", "path", file.Path)
	return true
}

func (w describer) overlayOf(c claim) *v1.Overlay {
	name := cmp.Or(c.nameOf(v1.KindOverlay), w.generation.Stateroot)
	key := fmt.Sprint(name, c.units)
	if w.overlays[key] == nil {
		spec := v1.OverlaySpec{Stateroot: w.generation.Stateroot, Template: new(false)}
		for _, unit := range c.units {
			if unit.Restart {
				spec.Restart = append(spec.Restart, unit.Name)
			} else {
				spec.Reload = append(spec.Reload, unit.Name)
			}
		}
		w.overlays[key] = &v1.Overlay{Spec: spec}
		w.add(w.overlays[key], name)
	}
	return w.overlays[key]
}

// ownerOf keeps the declared names where they still give the path's numbers.
func (w describer) ownerOf(c claim, state files.State) string {
	if c.isDeclared {
		return c.owner.String()
	}
	var uid, gid uint32
	if c.onlyOwner {
		uid, gid = state.UID, state.GID // the part that is left out stays as it is
	}
	uid, gid, err := w.accounts.Resolve(c.owner, uid, gid)
	if c.owner.String() != "" && (err == nil && uid == state.UID && gid == state.GID || w.pass.Sysroot.IsScratch()) {
		return c.owner.String()
	}
	return fmt.Sprintf("%d:%d", state.UID, state.GID)
}

func (w describer) hasOwner(c claim, state files.State) bool {
	return state.Exists() && (c.owner.String() != "" || state.UID|state.GID != 0 && !w.pass.Sysroot.IsScratch())
}

func (w describer) addOwner(path string, c claim, state files.State) {
	name := cmp.Or(c.nameOf(v1.KindOwnership), w.generation.Stateroot)
	if w.ownerships[name] == nil {
		w.ownerships[name] = &v1.Ownership{Spec: v1.OwnershipSpec{Stateroot: w.generation.Stateroot}}
		w.add(w.ownerships[name], name)
	}
	spec := &w.ownerships[name].Spec
	spec.Entries = append(spec.Entries, v1.Owner{Path: path, Owner: w.ownerOf(c, state)})
}

// addWithCapability puts a file into an Overlay's directory, since only that keeps a capability.
func (w describer) addWithCapability(name string, c claim, state files.State) {
	if w.Dir == "" {
		w.check(fmt.Errorf("%s has a capability, which only a copy of it can hold; export with --dir", name))
		return
	}
	overlay := w.overlayOf(c)
	overlay.Spec.Directory = v1.Path(path.Join("trees", overlay.Metadata.Name))
	dest := filepath.Join(w.Dir, string(overlay.Spec.Directory), name)
	// The folders inside the tree are declared with it, so only the one above keeps others out.
	w.check(os.MkdirAll(filepath.Join(w.Dir, "trees"), 0o700))
	w.check(copyOut(state, dest, 0o755))
	w.check(unix.Chmod(dest, state.Mode.Perm()))
	w.check(unix.Setxattr(dest, inode.Capability, state.Xattrs.Get(inode.Capability), 0))
	if w.hasOwner(c, state) {
		w.addOwner(name, c, state)
	}
}

func (w describer) describeFile(name string, c claim, state files.State) v1.File {
	file := v1.File{Path: name, Absent: !state.Exists(), Directory: state.Mode.IsDir(), Symlink: state.Target}
	c.keepPerm = c.keepPerm && !w.hasOddMode(name, c, state)
	if c.keepPerm && file.Directory && c.owner.String() == "" {
		return file
	}
	if w.hasOwner(c, state) {
		file.Owner = w.ownerOf(c, state)
	}
	if state.Mode.IsDir() && !c.keepPerm || state.Mode.IsRegular() {
		file.Mode = new(v1.Mode(state.Mode.Perm()))
	}
	if !state.Mode.IsRegular() {
		return file
	}
	// Only what anyone may read goes into the manifests themselves.
	if state.Size < 64<<10 && !c.secret && files.IsPublic(name, w.intended) {
		data, err := state.ReadAll()
		w.check(err)
		isOdd := func(r rune) bool { return !unicode.IsPrint(r) && r != '\n' && r != '\t' }
		if text := string(data); utf8.ValidString(text) && !strings.ContainsFunc(text, isOdd) {
			file.Content = &text
			return file
		}
	}
	if w.Dir != "" {
		file.Source = v1.Path(path.Join("files", w.generation.Stateroot, name))
		w.check(copyOut(state, filepath.Join(w.Dir, string(file.Source)), 0o700))
		return file
	}
	if c.recorded != nil {
		w.check(w.checkOnDisk(name, state))
	}
	file.Source = v1.Path(w.system.viewOf(name).HostPath(name))
	return file
}

// hasOddMode reports whether a folder still has an unusual mode that it was made with, and naming that
// mode would not take the folder from an account.
func (w describer) hasOddMode(name string, c claim, declared files.State) bool {
	found, err := w.system.Stat(name)
	w.check(err)
	return found.Mode == declared.Mode && found.Mode.Perm() != 0o755 && (found.UID|found.GID == 0 || c.owner.String() != "")
}

// checkOnDisk fails if a file cannot be named where it is, because it has been changed there.
func (w describer) checkOnDisk(name string, recorded files.State) error {
	found, err := w.system.Stat(name)
	if err != nil {
		return err
	}
	if same, err := found.SameContent(recorded); same || err != nil {
		return err
	}
	return fmt.Errorf("%s is no longer as it was declared, so the manifests cannot name it; export with --dir", name)
}

// copyOut copies a file's content to a new, private file.
func copyOut(state files.State, dest string, folderPerm fs.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(dest), folderPerm); err != nil {
		return err
	}
	from, err := state.Open()
	if err != nil {
		return err
	}
	defer from.Close()
	return durable.Write(dest, 0o600, func(to io.Writer) error {
		_, err := io.Copy(to, from)
		return err
	})
}
