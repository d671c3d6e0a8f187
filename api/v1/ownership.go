package v1

// KindOwnership is the kind of an Ownership.
const KindOwnership Kind = "Ownership"

// Ownership gives paths their owners, after the Overlays are laid. It is not recursive, and follows
// symlinks inside the target. Names are those of the target's own account files. `<[NAME]>` is
// replaced in paths and owners.
type Ownership struct {
	Header
	// The owners.
	Spec OwnershipSpec `json:"spec"`
}

// OwnershipSpec holds the owners of an Ownership.
type OwnershipSpec struct {
	// The Stateroot whose Deployments hold the paths.
	Stateroot string `json:"stateroot" validate:"required,name"`
	// A file with lines of the form `user:group /path`.
	File Path `json:"file,omitempty"`
	// More owners. They win over those of file.
	Entries []Owner `json:"entries,omitempty" validate:"dive"`
	// Where two Ownerships give a path different owners, the one with the higher order wins. Default: 0.
	Order int `json:"order,omitempty"`
}

// Owner is the owner of one path.
type Owner struct {
	// The absolute path in the target.
	Path string `json:"path" validate:"required,target"`
	// user:group, user or :group, each a name or a number.
	Owner string `json:"owner" validate:"required,owner"`
}

// KindName returns KindOwnership.
func (*Ownership) KindName() Kind { return KindOwnership }

// References lists the Stateroot.
func (o *Ownership) References() []Reference { return []Reference{stateroot(o.Spec.Stateroot)} }

func (*Ownership) check(*Problems) {}
