package deployment

import (
	"fmt"
	"path/filepath"

	"reconcile/internal/node/edits"
	"reconcile/internal/pass"
	"reconcile/internal/sys/filetree"
)

// checkNotOutdated keeps a visit to an older entry from putting the manifests that it was left with in force again.
func (w work) checkNotOutdated() error {
	p := w.pass
	if p.Retry || p.Sysroot.Booted == nil || p.Sysroot.Booted.Stateroot != w.Spec.Stateroot || p.Sysroot.Booted == p.Sysroot.Default() {
		return nil
	}
	survey := pass.SurveyOf(p)
	newest := survey.Deployment(survey.Menu.Front(w.Spec.Stateroot))
	if !survey.Chosen || newest == p.Sysroot.Booted {
		return nil
	}
	for _, path := range pass.ManifestsInEtc(p.Desired) {
		if there := filepath.Join(newest.Root, path); filetree.Exists(there) && !edits.IsSameCopy(path, there) {
			return fmt.Errorf("this is an older entry, and its %s differs from that of generation %s, so it is not applied; reboot into that one, or add --retry", path, newest)
		}
	}
	return nil
}
