package pass

import (
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// Upkeep is what a pass gathers while it keeps declared files in line.
type Upkeep struct {
	Ledgers files.Ledgers
	// Watched lists paths on disk that are kept although no active Line has them.
	Watched []string
	// Kept lists the units that those paths were declared with.
	Kept []records.Unit
	// Units lists the units whose files change on the running system.
	Units []records.Unit
	// Told names the units that the pass has dealt with.
	Told []string
	// Secrets lists the declared files of commits that have a value from a private file.
	Secrets []string
	// Spoiled lists the errors of single paths. They fail their resources only once all else is done.
	Spoiled []*files.Error
}

// FileActions describes changes to files.
func FileActions(changes []files.Change) []Action {
	actions := make([]Action, len(changes))
	for i, c := range changes {
		a := Action{Resource: IDOf(c.Resource), Verb: Update, Target: c.Path, Details: c.Details, Diff: c.Diff}
		switch {
		case c.After == 0:
			a.Verb = Remove
		case c.Restores:
			a.Verb = Restore
		case c.Before == 0:
			a.Verb = Create
		case c.OnlyOwner:
			a.Verb = Own
		}
		if c.Restores {
			a.Reason = "it is declared no more"
		}
		actions[i] = a
	}
	return actions
}

// AppendReport adds actions to the report at a resolved path in root. It names paths, modes and
// owners, and never holds content.
func AppendReport(root rootpath.Dir, name string, when time.Time, actions []Action) error {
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
	if err := appendTo(root, name, text.String()); err != nil {
		return fmt.Errorf("write the report: %w", err)
	}
	return nil
}

func appendTo(root rootpath.Dir, name, text string) error {
	dir, err := root.MkdirAll(path.Dir(name), func(dir string) uint32 {
		if dir == "root" || dir == "roothome" {
			return 0o700
		}
		return 0o755
	})
	if err != nil {
		return err
	}
	defer dir.Close()
	file, err := inode.Open(dir, path.Base(name), unix.O_WRONLY|unix.O_CREAT|unix.O_APPEND|unix.O_NONBLOCK, 0o600)
	if errors.Is(err, unix.ELOOP) {
		return fmt.Errorf("%s: %w", path.Base(name), filetree.ErrUntrustedLink)
	} else if err != nil {
		return err
	}
	switch info, statErr := file.Stat(); {
	case statErr != nil:
		err = statErr
	case !info.Mode.IsRegular():
		err = fmt.Errorf("%s is a %s; remove it", path.Base(name), info.Mode.Noun())
	case info.IsLinked():
		err = fmt.Errorf("%s is a hard link, which may be another's file; replace it with a copy", path.Base(name))
	default:
		_, err = file.Write([]byte(text))
	}
	return errors.Join(err, file.Close())
}
