package records

import "path/filepath"

// AsideDir is the folder of what was set aside.
func (s Store) AsideDir() string { return s.path("aside") }

// Unit is a systemd unit that must hear of a changed file.
type Unit struct {
	Name    string `json:"name"`
	Restart bool   `json:"restart,omitempty"` // else it is reloaded
}

// EtcLedger is the folder that tells what was declared in a deployment's /etc, and what that replaced.
func (s Store) EtcLedger(id string) string { return filepath.Join(s.GenerationDir(id), "etc") }

// Declaration is the folder that tells what was last declared for a deployment's /etc and /var.
func (s Store) Declaration(id string) string { return filepath.Join(s.GenerationDir(id), "declared") }

// VarLedger is EtcLedger for a stateroot's /var.
func (s Store) VarLedger(stateroot string) string { return s.path("stateroots", stateroot, "var") }

// RefusedLinks returns the record of the hard links that were found in accounts' folders: by path,
// the digests of their content. It holds for a stateroot, since /etc is copied between generations.
func (s Store) RefusedLinks(stateroot string) File[map[string][]string] {
	return File[map[string][]string]{s.path("stateroots", stateroot, "links.json")}
}

// PendingUnits returns the record of the units whose files have changed and that have not heard yet.
func (s Store) PendingUnits() File[[]Unit] { return File[[]Unit]{s.path("units.json")} }

// FailedUnit is a unit that was told of its files, and is not known to have run since.
type FailedUnit struct {
	Name string `json:"name"`
	// Cause is empty while systemctl has not answered.
	Cause string `json:"cause,omitempty"`
	// Started is systemd's stamp of the last start of its program before the failure.
	Started string `json:"started,omitempty"`
	// KeptRunning identifies the run that went on with its old files, as after a reload that failed.
	KeptRunning string `json:"keptRunning,omitempty"`
}

// UnconfirmedUnits returns the record of the units that ran just after they were told, and have not
// been looked at since. It belongs to the running system, and ends with the boot.
func UnconfirmedUnits() File[[]string] { return File[[]string]{"/run/reconcile-units.json"} }

// FailedUnits returns the record of those units.
func (s Store) FailedUnits() File[[]FailedUnit] {
	return File[[]FailedUnit]{s.path("failed-units.json")}
}
