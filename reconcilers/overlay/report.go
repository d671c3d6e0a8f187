package overlay

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
	"reconcile/reconcilers"
)

// report adds what was copied and owned to the stateroot's report. A pass with no change adds nothing.
func report(ctx context.Context, p *reconcilers.Pass, stateroot *v1.Stateroot, t *target, lines []*reconcilers.Line) {
	var changes []files.Change
	for _, line := range lines {
		changes = append(changes, line.Laid...)
	}
	name := stateroot.Spec.ReportPath()
	if len(changes) == 0 || name == "" {
		return
	}
	p.Do(ctx, reconcilers.Task{Resource: stateroot.ID(), Run: func() error {
		resolved, err := rootpath.Resolve(name, t.readlink)
		if err != nil {
			return err
		}
		if name == v1.DefaultReport && !rootpath.Under(resolved, "/var") {
			resolved = "/var/roothome/postinst.log" // this tree keeps /root read-only
		}
		for _, scope := range t.scopes() {
			if disk, onDisk := scope.Current.(*files.Disk); onDisk && rootpath.Under(path.Dir(resolved), scope.Prefix) {
				return AppendReport(rootpath.Dir(disk.Dir), strings.TrimPrefix(resolved, scope.Prefix), p.CommitTime, Actions(changes))
			}
		}
		return fmt.Errorf("%s: the report %s must lie in /var or /etc", stateroot.At("spec.report"), name)
	}})
}

// AppendReport adds actions to the report at a resolved path in root. It names paths, modes and
// owners, and never holds content.
func AppendReport(root rootpath.Dir, name string, when time.Time, actions []reconcilers.Action) error {
	var text strings.Builder
	for _, a := range actions {
		fmt.Fprintf(&text, "%s %s %s", when.UTC().Format(time.RFC3339), a.Verb, a.Target)
		for _, detail := range a.Details {
			if !strings.HasPrefix(detail, files.ContentNotShown) {
				text.WriteString(", " + detail)
			}
		}
		if a.Resource != (v1.ID{}) {
			fmt.Fprintf(&text, " [%s]", a.Resource)
		}
		text.WriteString("\n")
	}
	dir, err := root.MkdirAll(path.Dir(name), func(dir string) uint32 {
		if dir == "root" || dir == "roothome" {
			return 0o700
		}
		return 0o755
	})
	if err != nil {
		return fmt.Errorf("write the report: %w", err)
	}
	defer dir.Close()
	file, err := inode.Open(dir, path.Base(name), unix.O_WRONLY|unix.O_CREAT|unix.O_APPEND|unix.O_NONBLOCK, 0o600)
	if err != nil {
		return fmt.Errorf("write the report: %w", err)
	}
	_, err = file.Write([]byte(text.String()))
	return errors.Join(err, file.Close())
}
