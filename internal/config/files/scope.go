package files

import (
	"reconcile/internal/config/accounts"
	"reconcile/internal/config/selinux"
	"reconcile/internal/node/aside"
)

// Scope is a part of a target in which files are kept as declared.
type Scope struct {
	Prefix   string // the part's path in the target
	Current  View
	Defaults View // what the tree itself has there
	// Shipped is the tree, also where paths do not go back to it. What it has is no data, and its
	// symlinks are followed. It may be nil.
	Shipped View
	// Fixed says that Current is a commit, in which no account has had a hand.
	Fixed bool
	// Aside takes what would be lost. It may be nil only with a ledger that remembers nothing.
	Aside *aside.Shelf
	// HoldsData says that originals are set aside too, and not just kept by the ledger.
	HoldsData bool
	// Rewind says that an original comes back even where new data has taken its place.
	Rewind   bool
	Ledger   *Ledger
	Links    *Links // it may be nil
	Accounts accounts.DB
	Policy   *selinux.Policy
	// Withdraw says that a path that is declared no more is restored, not just reported.
	Withdraw bool
	// Spared lists, sorted, the paths that are only reported in spite of Withdraw.
	Spared []string
	// Unwritten lists, sorted, the paths that Rewind has nothing to go back to: see Declaration.
	Unwritten []string
	// Frozen picks the resources that have failed, whose paths are left exactly as they are.
	Frozen func(Resource) bool
	// IsGone is set while a resource has failed before all its paths were known. It picks those that the
	// manifests have no more. The failed one may be their new name, or the new home of any undeclared path.
	IsGone       func(Resource) bool
	UnknownOwner OwnerRule
	// Unprivileged says that files can have no other owner than the user who runs this.
	Unprivileged bool
}

// OwnerRule says what comes of an owner that the target does not have.
type OwnerRule int

// The rules for unknown owners.
const (
	FailsResource OwnerRule = iota
	FailsPath               // the resource's other paths go on
	RootStandsIn
)

// PlainScope returns the scope of a whole root, in which nothing is remembered or taken back.
func PlainScope(root View) *Scope {
	return &Scope{Prefix: "/", Current: root, Defaults: NewDisk("", "/"), Ledger: &Ledger{paths: map[string]Record{}}}
}
