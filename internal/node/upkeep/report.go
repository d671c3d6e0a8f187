package upkeep

import (
	"context"
	"fmt"
	"path"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/pass"
	"reconcile/internal/sys/rootpath"
)

// report adds what was copied and owned to the stateroot's report. A pass with no change adds nothing.
func (t *Target) report(ctx context.Context, p *pass.Pass, id v1.ID, position, name string, changes []files.Change) {
	if len(changes) == 0 || name == "" {
		return
	}
	p.Do(ctx, pass.Task{Resource: id, Run: func() error {
		resolved, err := rootpath.Resolve(name, t.Readlink)
		if err != nil {
			return err
		}
		if name == v1.DefaultReport && !rootpath.Under(resolved, "/var") {
			resolved = "/var/roothome/postinst.log" // this tree keeps /root read-only
		}
		for _, scope := range t.scopes() {
			if record, _ := scope.Ledger.Lookup(resolved); record.Replaced || scope.Ledger.AbsentAbove(resolved) != "" {
				return nil // a declared file wins, and would drift with every report
			}
			if disk, onDisk := scope.Current.(*files.Disk); onDisk && rootpath.Under(path.Dir(resolved), scope.Prefix) {
				return pass.AppendReport(rootpath.Dir(disk.Dir), strings.TrimPrefix(resolved, scope.Prefix), p.CommitTime, pass.FileActions(changes))
			}
		}
		return fmt.Errorf("%s: the report %s must lie in /var or /etc", position, name)
	}})
}
