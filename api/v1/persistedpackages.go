package v1

// KindPersistedPackages is the kind of a PersistedPackages.
const KindPersistedPackages Kind = "PersistedPackages"

// PersistedPackages are RPMs that are stored in a stateroot's /var and layered on each of its new generations.
type PersistedPackages struct {
	Header
	// Which packages to keep.
	Spec PersistedPackagesSpec `json:"spec"`
}

// PersistedPackagesSpec says which packages to keep.
type PersistedPackagesSpec struct {
	// The Stateroot whose generations get the packages.
	Stateroot string `json:"stateroot" validate:"required,name"`
	// RPM files, or globs for them, with all the dependencies that the base lacks. Of several versions
	// of a package the newest counts.
	RPMs []Path `json:"rpms,omitempty" validate:"dive,required"`
	// Files with the OpenPGP keys that the declared RPMs are signed with.
	GPGKeys []Path `json:"gpgKeys,omitempty" validate:"dive,required"`
	// `none` is the only way to declare unsigned RPMs.
	Verify Verify `json:"verify,omitempty" validate:"omitempty,verify"`
	// Names of packages, or globs for them, that are never layered.
	Exclude []string `json:"exclude,omitempty" validate:"dive,glob"`
	// Also keep what an administrator installs with dnf, and what imgbased has persisted.
	Capture bool `json:"capture,omitempty"`
}

// KindName returns KindPersistedPackages.
func (*PersistedPackages) KindName() Kind { return KindPersistedPackages }

// References lists the Stateroot.
func (r *PersistedPackages) References() []Reference { return []Reference{stateroot(r.Spec.Stateroot)} }

func (r *PersistedPackages) check(p *Problems) {
	if len(r.Spec.RPMs) > 0 {
		p.keysOrNone(len(r.Spec.GPGKeys) > 0, r.Spec.Verify, "gpgKeys", "the RPMs")
	}
}
