package files

import (
	"cmp"
	"iter"
	"maps"
	"path"
	"path/filepath"
	"slices"

	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// Ledger remembers the paths that were declared, and what each was before.
type Ledger struct {
	dir   string // empty for a ledger that is never saved
	paths map[string]Record
	// changed says that a plan was carried out with it, so that it may differ from what is on disk.
	changed bool
	// unsavedMoves has the former names of the paths whose moves are not saved yet.
	unsavedMoves map[string]string
}

// Record is what is remembered about one path.
type Record struct {
	By []Resource `json:"by"`
	// Aliases are the declared names that have led to the path through symlinks.
	Aliases []string `json:"aliases,omitempty"`
	// MovedFrom are the places that root has moved it from.
	MovedFrom []string `json:"movedFrom,omitempty"`
	// Replaced says that the path's content was replaced. Otherwise only its owner, or a folder's mode, was.
	Replaced bool           `json:"replaced,omitempty"`
	Was      Was            `json:"was"`
	UID      uint32         `json:"uid,omitempty"`
	GID      uint32         `json:"gid,omitempty"`
	Perm     uint32         `json:"perm,omitempty"`
	Units    []records.Unit `json:"units,omitempty"`
	// Wrote tells our content from that of others. Earlier versions neither write nor keep it.
	Wrote Marks `json:"wrote,omitempty"`
	// Secret is that of the Content that was written.
	Secret bool `json:"secret,omitempty"`
	// SetMode and SetOwner say that a manifest has decided these for a folder.
	SetMode  bool `json:"setMode,omitempty"`
	SetOwner bool `json:"setOwner,omitempty"`
	// Gave is how a manifest left a folder, or a file whose content it did not replace. Earlier versions do not keep it.
	Gave *Access `json:"gave,omitempty"`
	// Unfinished says that the path may not have got that yet.
	Unfinished bool `json:"unfinished,omitempty"`
	// WroteAs is how a manifest left a file or a symlink that it wrote in /var. Earlier versions do not keep it.
	WroteAs *Access `json:"wroteAs,omitempty"`
	// Owner is the declared owner of a path in /var, as it was written.
	Owner string `json:"owner,omitempty"`
	// Lingers says that a pass has left the path as it was, though it was declared no more.
	Lingers bool `json:"lingers,omitempty"`
	// AsFound says that a path was as declared. The record only tells that a manifest names it.
	AsFound bool `json:"asFound,omitempty"`
	// MadeWay says that a folder of data has come back from making way for a declared path, and may do so again.
	MadeWay bool `json:"madeWay,omitempty"`
	// MayBeRenamed says that the original is something private that an account could have renamed to the path.
	MayBeRenamed bool `json:"mayBeRenamed,omitempty"`
	// WasExposed says that an account could once put things into the folder, which may still be there.
	WasExposed bool `json:"wasExposed,omitempty"`
	// WasHidden says that a private folder of root's kept the original from accounts, and HiddenBy which.
	WasHidden bool   `json:"wasHidden,omitempty"`
	HiddenBy  string `json:"hiddenBy,omitempty"`
	// FolderWent says that this folder was once missing.
	FolderWent bool `json:"folderWent,omitempty"`
	// Aside names the item that holds the original.
	Aside string `json:"aside,omitempty"`
}

// Access is an owner and a mode.
type Access struct {
	UID  uint32 `json:"uid"`
	GID  uint32 `json:"gid"`
	Perm uint32 `json:"perm"`
}

func (a *Access) equal(other *Access) bool {
	return a == other || a != nil && other != nil && *a == *other
}

// IsAbsent reports whether a manifest has removed the path.
func (r Record) IsAbsent() bool { return r.Wrote == markNothing }

// Was says what a path goes back to.
type Was string

// What a path can have been.
const (
	WasDefault Was = "default" // whatever the tree has there, which may be nothing
	WasRemoved Was = "removed" // nothing, though the tree has something
	WasLocal   Was = "local"   // a saved copy, with the record's owner
)

func (r Record) equal(other Record) bool {
	return slices.Equal(r.Aliases, other.Aliases) && slices.Equal(r.MovedFrom, other.MovedFrom) &&
		r.Replaced == other.Replaced && r.Was == other.Was && r.UID == other.UID && r.GID == other.GID && r.Perm == other.Perm &&
		r.Wrote == other.Wrote && r.Secret == other.Secret && r.SetMode == other.SetMode && r.SetOwner == other.SetOwner && r.Aside == other.Aside &&
		r.Gave.equal(other.Gave) && r.Unfinished == other.Unfinished && r.WroteAs.equal(other.WroteAs) && r.Owner == other.Owner && r.Lingers == other.Lingers &&
		r.AsFound == other.AsFound && r.MadeWay == other.MadeWay && r.MayBeRenamed == other.MayBeRenamed && r.WasExposed == other.WasExposed &&
		r.WasHidden == other.WasHidden && r.HiddenBy == other.HiddenBy && r.FolderWent == other.FolderWent && slices.Equal(r.By, other.By) && slices.Equal(r.Units, other.Units)
}

func (r Record) isSaved() bool { return r.Replaced && r.Was == WasLocal }

// sparingOthers returns what a folder goes back to when it is declared no more: its original, but for an
// owner that someone has given it since a manifest did, and for permissions that they have taken away.
func (r Record) sparingOthers(original, current State) State {
	if r.Gave == nil || !current.Mode.IsDir() {
		return original
	}
	if current.UID != r.Gave.UID {
		original.UID = current.UID
	}
	if current.GID != r.Gave.GID {
		original.GID = current.GID
	}
	if r.SetMode && r.Gave.Perm&^current.Mode.Perm() != 0 {
		original.Mode &^= inode.Mode(0o077 &^ current.Mode.Perm())
	}
	return original
}

// OpenLedger reads the ledger kept in dir. With no dir, it remembers nothing.
func OpenLedger(dir string) (*Ledger, error) {
	l := &Ledger{dir: dir}
	var err error
	if dir != "" {
		l.paths, err = l.file().Load()
	}
	if l.paths == nil {
		l.paths = map[string]Record{}
	}
	return l, err
}

// Ledgers opens each ledger once, and again when it has changed. The stages of a pass share them,
// since reading one is much of what a pass with nothing to do costs.
type Ledgers struct{ byDir map[string]openLedger }

type openLedger struct {
	*Ledger
	file inode.Info // as it was when it was read
}

// Open is OpenLedger.
func (ls *Ledgers) Open(dir string) (*Ledger, error) {
	file, err := inode.StatAt(inode.WorkingDir, (&Ledger{dir: dir}).file().Path)
	if open, known := ls.byDir[dir]; known && err == nil && !open.changed && open.file.ID == file.ID && open.file.ModTime == file.ModTime {
		return open.Ledger, nil
	}
	ledger, err := OpenLedger(dir)
	if err != nil {
		return ledger, err
	}
	if ls.byDir == nil {
		ls.byDir = map[string]openLedger{}
	}
	ls.byDir[dir] = openLedger{ledger, file}
	return ledger, nil
}

func (l *Ledger) file() records.File[map[string]Record] {
	return records.File[map[string]Record]{Path: filepath.Join(l.dir, "paths.json")}
}

// Lookup returns the record of a path that a manifest has changed.
func (l *Ledger) Lookup(name string) (Record, bool) {
	if record, known := l.paths[name]; known && !record.AsFound {
		return record, true
	}
	return Record{}, false
}

// IsAsFound reports whether a path was found with its declared owner, and still has it.
func (l *Ledger) IsAsFound(name string, current View) bool {
	record := l.paths[name]
	state, err := current.Stat(name)
	return record.AsFound && err == nil && state.UID == record.UID
}

// All returns the records by path.
func (l *Ledger) All() iter.Seq2[string, Record] { return maps.All(l.paths) }

// Replaces reports whether the content of a path, or of anything below it, is a declared one.
func (l *Ledger) Replaces(name string) bool {
	for path, record := range l.paths {
		if record.Replaced && rootpath.Under(path, name) {
			return true
		}
	}
	return false
}

// AbsentAbove returns the folder above a path that a manifest has removed, or "".
func (l *Ledger) AbsentAbove(name string) string {
	for dir := path.Dir(name); dir != "/"; dir = path.Dir(dir) {
		if l.paths[dir].IsAbsent() {
			return dir
		}
	}
	return ""
}

// IsFromEarlierVersion reports whether the ledger was last written by a version that keeps no marks.
func (l *Ledger) IsFromEarlierVersion() (is bool) {
	for _, record := range l.paths {
		if record.Wrote != "" {
			return false
		}
		is = is || record.Replaced
	}
	return is
}

// Saved returns the host's path of the copy of what was at a path before it was declared, or "" if
// there is none.
func (l *Ledger) Saved(name string) string {
	if l.paths[name].isSaved() && filetree.Exists(l.savedPath(name)) {
		return l.savedPath(name)
	}
	return ""
}

// HasSaved reports whether there is any such copy.
func (l *Ledger) HasSaved() bool {
	for name := range l.paths {
		if l.Saved(name) != "" {
			return true
		}
	}
	return false
}

func (l *Ledger) savedPath(name string) string { return l.savedAs(cmp.Or(l.unsavedMoves[name], name)) }

func (l *Ledger) savedAs(name string) string {
	return filepath.Join(l.dir, "saved", object.Sum([]byte(name)).String())
}

// save stores the records, and then drops the copies that none of them needs.
func (l *Ledger) save() error {
	if l.dir == "" {
		return nil
	}
	if err := l.file().Save(l.paths); err != nil {
		return err
	}
	needed := map[string]bool{}
	for name, record := range l.paths {
		if record.isSaved() {
			needed[filepath.Base(l.savedPath(name))] = true
		}
	}
	return filetree.RemoveEntries(filepath.Join(l.dir, "saved"), func(name string) bool { return !needed[name] })
}

// Sweep removes the temporary files that a killed pass left beside the ledger's paths.
func (l *Ledger) Sweep(disk *Disk) {
	swept := map[string]bool{}
	for name := range l.paths {
		dir := path.Dir(name)
		if swept[dir] || name == disk.Prefix {
			continue
		}
		swept[dir] = true
		if f, err := disk.folder(dir); err != nil || f.exposed {
			continue // it need not be ours, so the next write there sets it aside
		}
		// Where there is no folder there is no such file, and one that stays fails the next write there.
		if temp, err := disk.place(path.Join(dir, durable.TempName)); err == nil {
			_ = temp.Remove()
			temp.Close()
		}
	}
}
