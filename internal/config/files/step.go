package files

import "reconcile/internal/node/aside"

// step is all there is to know about one path.
type step struct {
	path              string
	entry             *Entry // nil for a path that is declared no more
	current, original State
	wanted            State
	record            *Record    // what the ledger should say; nil for nothing
	restores          bool       // something that we replaced is put back
	differs           bool       // current and wanted differ
	old               Record     // what the ledger says
	known             bool       // old still tells the truth
	abandons          bool       // the saved original is set aside; unless old is known, what is there stays
	lingers           bool       // what its entry no longer decides waits for --prune
	makesWay          bool       // it is declared no more, and a folder above it goes
	isTheirs          bool       // see isTheirsNow
	startsAfresh      bool       // it is on record, but what is there now counts as the original
	ownerFollows      bool       // see followUndeclaredOwner
	rootStandsIn      bool       // for a deleted owner
	staysSuspect      bool       // what it goes back to may have been renamed there
	staysOnRecord     bool       // a folder that cannot go yet is still ours
	waits             bool       // a folder that is declared no more goes after the absent paths in it
	aside             string     // why current is set aside, if it is
	note              string     // what a person should know if it is carried out
	slot              aside.Slot // where, if it is the original
}

func (st *step) wasReplaced() bool { return st.known && st.old.Replaced }

// swapsFolder reports whether a saved folder takes the place of another. The two are never mixed.
func (st *step) swapsFolder() bool {
	return st.restores && st.known && st.old.isSaved() && st.original.Mode.IsDir() && st.current.Mode.IsDir()
}

func (st *step) whyAbandoned() string {
	switch {
	case !st.known:
		return reasonSuperseded
	case st.entry != nil:
		return reasonOutgrown
	}
	return reasonHomeless
}

func (st *step) resource() Resource {
	if st.entry == nil {
		return st.old.By[0]
	}
	return st.entry.Author(false)
}
