package records

import (
	"time"

	"reconcile/internal/ostree/object"
)

// Settings is what was last declared, and shows nowhere else on the machine. Only export reads it.
// Whatever has its default is left out.
type Settings struct {
	Stateroots map[string]StaterootSettings `json:"stateroots,omitempty"`
	Remotes    map[string]RemoteSettings    `json:"remotes,omitempty"`
	Packages   map[string]PackagesSettings  `json:"packages,omitempty"`
	// MayDowngrade lists Deployments.
	MayDowngrade []string `json:"mayDowngrade,omitempty"`
}

// StaterootSettings are those of a Stateroot.
type StaterootSettings struct {
	Keep   *int    `json:"keep,omitempty"`
	Report *string `json:"report,omitempty"`
}

// RemoteSettings are those of a Remote.
type RemoteSettings struct {
	Timeout time.Duration `json:"timeoutNanoseconds,omitempty"`
	Retries *int          `json:"retries,omitempty"`
}

// PackagesSettings are those of a PersistedPackages.
type PackagesSettings struct {
	Stateroot string   `json:"stateroot"`
	RPMs      []string `json:"rpms,omitempty"` // by their names in the store
	// Keys is a digest of the file at PackageKeys, and zero for none.
	Keys    object.Checksum `json:"keys,omitzero"`
	Exclude []string        `json:"exclude,omitempty"`
	Capture bool            `json:"capture,omitempty"`
}

// Settings returns the record of the settings.
func (s Store) Settings() File[Settings] { return File[Settings]{s.path("settings.json")} }

// PackageKeys is the file with the keys of a PersistedPackages, which an export can name.
func (s Store) PackageKeys(name string) string { return s.path("keys", name+".gpg") }
