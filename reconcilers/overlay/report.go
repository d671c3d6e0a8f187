package overlay

import (
	"time"

	"reconcile/internal/config/files"
	"reconcile/internal/pass"
	"reconcile/internal/sys/rootpath"
)

// Actions describes changes to files.
func Actions(changes []files.Change) []pass.Action { return pass.FileActions(changes) }

// AppendReport adds actions to the report at a resolved path in root.
func AppendReport(root rootpath.Dir, name string, when time.Time, actions []pass.Action) error {
	return pass.AppendReport(root, name, when, actions)
}
