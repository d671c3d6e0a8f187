package files

import (
	"cmp"
	"slices"

	"reconcile/internal/config/accounts"
	"reconcile/internal/sys/inode"
)

// Amendment is what a plan finds out about a lingering path, and the declarations that have it must learn.
type Amendment struct {
	stamp string // it is for those that have the path with this stamp; if empty, for all
	// given has the owner and the mode that someone has given the path. Without it, the path is let go of.
	given *inode.Meta
}

// stampByHand is no record's stamp, so a rollback revives the path.
const stampByHand = "by hand"

// Amendments names the lingering paths that the plan is done with for good, and those from which it takes an
// owner or a mode that was given by hand. A path that only makes way is not done with, nor is one that a
// rollback takes back.
func (p *Plan) Amendments() map[string]Amendment {
	amendments := map[string]Amendment{}
	for _, st := range p.steps {
		if !st.old.Lingers && st.entry != nil && !st.old.outlasts(*st.entry) {
			continue
		}
		stamp := st.old.stamp()
		ends := !st.lingers && (st.entry == nil || st.old.outlasts(*st.entry))
		switch {
		case ends && st.differs && p.scope.Withdraw && !p.scope.Rewind:
			amendments[st.path] = Amendment{}
		case stamp == "":
		case st.isTheirs, ends && !st.differs && (st.entry == nil || st.entry.isMereParent()):
			amendments[st.path] = Amendment{stamp: stamp}
		case st.old.Lingers && !p.scope.Rewind && st.overridesHand():
			amendments[st.path] = Amendment{stamp, &st.current.Meta}
		}
	}
	return amendments
}

// overridesHand reports whether a manifest decides anew about a path that has been given another owner or mode.
func (st *step) overridesHand() bool {
	left, now := cmp.Or(st.old.Gave, st.old.WroteAs), st.current
	if left == nil || !st.known || !st.differs && st.record != nil && st.record.stamp() == st.old.stamp() {
		return false
	}
	hasMode := st.old.SetMode || st.old.WroteAs != nil && now.Mode.IsRegular()
	isChanged := now.UID != left.UID || now.GID != left.GID || hasMode && now.Mode.Perm() != left.Perm
	return isChanged && st.old.isStill(now)
}

// isStill reports whether a path holds what a manifest left there, whatever its owner and mode. Those of
// something that has taken its place must never pass to declared content.
func (r Record) isStill(now State) bool {
	if r.WroteAs != nil {
		return r.isAsWritten(now)
	}
	return r.SetOwner && now.Mode.IsDir() || !r.SetOwner && now.Mode.IsRegular()
}

// Amend reports whether the amendments have changed the declaration.
func (d *Declaration) Amend(amendments map[string]Amendment) (changed bool) {
	if len(d.LingeringAs) != len(d.Lingering) {
		return false // without stamps nothing is revived
	}
	var names, stamps []string
	for i, name := range d.Lingering {
		a, applies := amendments[name]
		applies = applies && (a.stamp == "" || a.stamp == d.LingeringAs[i])
		changed = changed || applies
		switch at, isKnown := slices.BinarySearchFunc(d.Former, Entry{Path: name}, ByPath); {
		case applies && a.given == nil:
			continue
		case applies && isKnown:
			declared, _ := entryAt(d.Entries, name)
			d.Former[at].give(*a.given, declared.Owner)
			d.LingeringAs[i] = stampByHand
		}
		names, stamps = append(names, name), append(stamps, d.LingeringAs[i])
	}
	d.Lingering, d.LingeringAs = names, stamps
	d.Former = slices.DeleteFunc(d.Former, func(e Entry) bool {
		_, lingers := slices.BinarySearch(names, e.Path)
		return !lingers
	})
	return changed
}

// give changes an entry from Recall. A name stays with the number that stays. The mode gains nothing
// that would mean more than it did where it was found.
func (e *Entry) give(found inode.Meta, declared accounts.Owner) {
	owner, perm := Access{UID: found.UID, GID: found.GID}.owner(), found.Mode.Perm()
	hasOtherUser, hasOtherGroup := owner.User != e.Owner.User, owner.Group != e.Owner.Group
	if hasOtherUser && declared.User != "" || hasOtherGroup && declared.Group != "" {
		e.Perm &^= 0o077 &^ perm // the owner is drift, so the rest is trusted only to close the path
		return
	}
	var notGained uint32
	if e.Kind == File {
		notGained |= 0o6000
	}
	if found.Xattrs.Get(inode.AccessACL) != nil {
		notGained |= 0o070 // these are the ACL's mask
	}
	if e.Kind == File || e.setsMode() {
		e.Perm = perm &^ (notGained &^ e.Perm)
	}
	if hasOtherUser {
		e.OwnerNames.User = ""
	}
	if hasOtherGroup {
		e.OwnerNames.Group = ""
	}
	e.Owner = owner
}
