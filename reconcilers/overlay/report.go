package overlay

import (
	"context"
	"fmt"
	"path"
	"strings"
	"time"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/pass"
	"reconcile/internal/sys/rootpath"
)

// report adds what was copied and owned to the stateroot's report. A pass with no change adds nothing.
func report(ctx context.Context, p *pass.Pass, stateroot *v1.Stateroot, t *target, lines []*pass.Line) {
	var changes []files.Change
	for _, line := range lines {
		changes = append(changes, line.Laid...)
	}
	name := stateroot.Spec.ReportPath()
	if len(changes) == 0 || name == "" {
		return
	}
	p.Do(ctx, pass.Task{Resource: stateroot.ID(), Run: func() error {
		resolved, err := rootpath.Resolve(name, t.readlink)
		if err != nil {
			return err
		}
		if name == v1.DefaultReport && !rootpath.Under(resolved, "/var") {
			resolved = "/var/roothome/postinst.log" // this tree keeps /root read-only
		}
		for _, scope := range t.scopes() {
			if disk, onDisk := scope.Current.(*files.Disk); onDisk && rootpath.Under(path.Dir(resolved), scope.Prefix) {
				return pass.AppendReport(rootpath.Dir(disk.Dir), strings.TrimPrefix(resolved, scope.Prefix), p.CommitTime, pass.FileActions(changes))
			}
		}
		return fmt.Errorf("%s: the report %s must lie in /var or /etc", stateroot.At("spec.report"), name)
	}})
}

// Actions describes changes to files.
func Actions(changes []files.Change) []pass.Action { return pass.FileActions(changes) }

// AppendReport adds actions to the report at a resolved path in root.
func AppendReport(root rootpath.Dir, name string, when time.Time, actions []pass.Action) error {
	return pass.AppendReport(root, name, when, actions)
}
