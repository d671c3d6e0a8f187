package files

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"path"
	"slices"
	"strings"

	"reconcile/internal/node/aside"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/sys/rootpath"
)

// ApplyToTree carries the plan out on the tree that the scope's Current shows.
func (p *Plan) ApplyToTree(root *tree.Node) error {
	for _, st := range p.steps {
		if !st.differs {
			continue
		}
		meta, err := p.scope.Policy.Labelled(st.path, st.wanted.Meta)
		if err != nil {
			return err
		}
		switch {
		case !st.wanted.Exists():
			_, err = root.Remove(st.path)
		case meta.Mode.IsDir():
			var dir *tree.Node
			if dir, err = root.MkdirAll(st.path); err == nil {
				_, err = dir.WithMeta(meta)
			}
		default:
			err = root.Put(st.path, tree.NewFile(object.Header{Meta: meta, Target: st.wanted.Target, Size: st.wanted.Size}, st.wanted.open))
		}
		if err != nil {
			return st.entry.fault(fmt.Errorf("%s: %w", st.path, err))
		}
	}
	return nil
}

// Outcome is what came of carrying a plan out.
type Outcome struct {
	Changes   []Change
	Displaced []Displaced
	// Failed has the errors of single paths. All other paths were changed.
	Failed []*Error
}

// Err returns the errors of all paths, or nil.
func (o Outcome) Err() (err error) {
	for _, failure := range o.Failed {
		err = errors.Join(err, failure)
	}
	return err
}

// Apply carries the plan out on the Disk that is the scope's Current, each path by one rename.
// With sync, every file is on disk before it has its name; without, the caller must sync.
//
// The ledger learns of a path before the path changes, and forgets it only after it is restored,
// so a crash at any point leaves the way back known.
func (p *Plan) Apply(sync bool) (Outcome, error) {
	disk, ok := p.scope.Current.(*Disk)
	if !ok || len(p.Faults) > 0 {
		return Outcome{}, errors.New("this plan cannot be carried out")
	}
	p.scope.Ledger.changed = true
	w := &writer{disk: disk, scope: p.scope, sync: sync, touched: map[string]bool{}, skipped: map[string]bool{}, waiting: map[string]bool{}, homeless: map[string]bool{}}
	for _, fault := range p.Spoiled {
		w.leave(fault)
	}
	if len(p.scope.Ledger.unsavedMoves) > 0 {
		if err := p.scope.Ledger.saveMoves(); err != nil {
			return Outcome{}, err
		}
		return p.scope.Plan(p.entries).Apply(sync) // the saved originals have new names
	}
	maps.Copy(p.scope.Ledger.paths, p.updates)
	p.markLingering()
	err := errors.Join(w.carryOut(p), p.scope.Links.save())
	for _, copied := range w.unsealed {
		_ = aside.Seal(copied) // its folder keeps it private anyway
	}
	slices.SortStableFunc(w.outcome.Displaced, func(a, b Displaced) int { return strings.Compare(a.Path, b.Path) })
	if err == nil {
		w.outcome.Changes = slices.DeleteFunc(slices.Clone(p.Changes), func(c Change) bool { return w.leaves(c.Path) || w.homeless[c.Path] })
	}
	return w.outcome, err
}

type writer struct {
	disk     *Disk
	scope    *Scope
	sync     bool
	touched  map[string]bool // the folders to sync
	skipped  map[string]bool // the paths that are left as they are, with all below them
	homeless map[string]bool // the paths that could not be restored, since their folder is gone
	waiting  map[string]bool // the paths that are left as they are, while all below them goes on
	unsealed []string        // the copies that are still open to others
	outcome  Outcome
}

func (w *writer) carryOut(p *Plan) error {
	// What comes back may hold paths that are declared now, so the rest is planned again after it.
	for range object.MaxDepth {
		withdrawn := slices.DeleteFunc(slices.Clone(p.steps), func(st *step) bool {
			return st.entry != nil && !st.restores || st.waits || w.leaves(st.path)
		})
		if len(withdrawn) == 0 {
			break
		}
		if err := w.withdraw(withdrawn); err != nil {
			return err
		}
		p = p.scope.Plan(p.entries)
		for _, fault := range slices.Concat(p.Faults, p.Spoiled) {
			if !w.leaves(fault.Path) {
				w.fail(fault)
			}
		}
	}
	waiting := slices.DeleteFunc(slices.Clone(p.steps), func(st *step) bool { return !st.waits })
	if err := w.lay(slices.DeleteFunc(slices.Clone(p.steps), func(st *step) bool { return st.waits })); err != nil || len(waiting) == 0 {
		return err
	}
	return w.withdraw(waiting)
}

func (w *writer) skips(name string) bool {
	for ; len(w.skipped) > 0 && name != "/"; name = path.Dir(name) {
		if w.skipped[name] {
			return true
		}
	}
	return false
}

func (w *writer) leave(fault *Error) {
	if isWaiting(fault) {
		w.waiting[fault.Path] = true
	} else {
		w.skipped[fault.Path] = true
	}
}

// leaves reports whether a path stays as it is.
func (w *writer) leaves(name string) bool { return w.waiting[name] || w.skips(name) }

func (w *writer) fail(fault *Error) {
	w.leave(fault)
	w.outcome.Failed = append(w.outcome.Failed, fault)
}

// each does one thing to every step that has not failed yet.
func (w *writer) each(steps iter.Seq2[int, *step], do func(*step) error) {
	for _, st := range steps {
		if w.leaves(st.path) {
			continue
		}
		if err := do(st); err != nil {
			w.fail(errorAt(st.path, st.entry, st.old.By, err))
		}
	}
}

func (w *writer) withdraw(steps []*step) error {
	w.each(slices.Backward(steps), func(st *step) error {
		if st.abandons {
			if err := w.abandon(st, st.whyAbandoned()); err != nil || !st.known {
				return err
			}
		}
		// A folder that others have filled stays: see checkEmptied.
		if st.entry == nil && !st.differs {
			return nil
		}
		if err := w.setAside(st); err != nil {
			return err
		}
		if st.current.Mode.IsDir() != st.original.Mode.IsDir() || !st.original.Exists() || st.swapsFolder() {
			return w.remove(st, st.original.Exists())
		}
		return nil
	})
	var refilled []string
	w.eachOpeningLast(steps, func(st *step) error {
		_, isShelved := w.scope.slotOf(st.path)
		if !st.abandons && st.original.Exists() && (st.differs || st.restores && (st.entry != nil || isShelved)) {
			if slices.ContainsFunc(refilled, func(dir string) bool { return rootpath.Under(st.path, dir) }) {
				return nil // something else may be there now, so it is planned again
			}
			if err := w.restore(st); err != nil {
				return fmt.Errorf("restore %s: %w", st.path, err)
			}
			if st.old.isSaved() && st.original.Mode.IsDir() {
				refilled = append(refilled, st.path)
			}
		}
		delete(w.scope.Ledger.paths, st.path)
		back := st.original
		madeWay := w.scope.HoldsData && (slices.Contains(refilled, st.path) || st.isTheirs && back.Mode.IsDir())
		if st.entry != nil && (madeWay || st.staysSuspect) {
			w.scope.Ledger.paths[st.path] = Record{
				By: st.old.By, Was: WasLocal, UID: back.UID, GID: back.GID, Perm: back.Mode.Perm(),
				AsFound: true, MadeWay: madeWay, MayBeRenamed: st.staysSuspect,
			}
		}
		return nil
	})
	return w.finish()
}

func (w *writer) lay(steps []*step) error {
	ledger := w.scope.Ledger
	w.each(slices.All(steps), w.checkRemovable)
	w.each(slices.All(steps), w.announce)
	if err := ledger.save(); err != nil {
		return err
	}
	w.each(slices.Backward(steps), w.makeWay)
	w.eachOpeningLast(steps, func(st *step) error {
		if st.differs && st.wanted.Exists() {
			if err := w.put(st); err != nil {
				return fmt.Errorf("write %s: %w", st.path, err)
			}
		}
		if st.record == nil {
			delete(ledger.paths, st.path)
		} else {
			ledger.paths[st.path] = *st.record
		}
		return nil
	})
	return w.finish()
}

// announce gives the ledger a record that is true both before and after the path changes.
func (w *writer) announce(st *step) error {
	if st.record == nil {
		return nil
	}
	if st.savesOriginal() {
		if err := w.prepareOriginal(st); err != nil {
			return fmt.Errorf("save the local %s: %w", st.path, err)
		}
	}
	record := *st.record
	if st.known && st.differs {
		record.Wrote, record.AsFound = st.old.Wrote.with(record.Wrote), false
		record.Unfinished = !record.Replaced
		record.SetMode, record.SetOwner = record.SetMode || st.old.SetMode, record.SetOwner || st.old.SetOwner
	}
	w.scope.Ledger.paths[st.path] = record
	return nil
}

// forgetAttempt takes back what announce did, for a path that has stayed as it was.
func (w *writer) forgetAttempt(st *step) {
	if st.known {
		w.scope.Ledger.paths[st.path] = st.old
	} else {
		delete(w.scope.Ledger.paths, st.path)
	}
}

// makeWay sets data aside, and removes what cannot be replaced by a rename.
func (w *writer) makeWay(st *step) error {
	if !st.differs || !st.current.Exists() {
		return nil
	}
	keep := w.setAside
	if st.slot.Name != "" {
		keep = w.shelveOriginal
	}
	if err := keep(st); err != nil {
		return err
	}
	if !st.wanted.Exists() || st.current.Mode.IsDir() != st.wanted.Mode.IsDir() {
		return w.remove(st, true)
	}
	return nil
}

func (w *writer) finish() error {
	clear(w.disk.folders)
	if err := w.syncTouched(); err != nil {
		return err
	}
	return w.scope.Ledger.save()
}
