package gitsource

import (
	"context"
	"maps"
	"path/filepath"
	"strings"

	"reconcile/internal/sys/filetree"
)

// attributeFiles has the hash of each .gitattributes, by path.
type attributeFiles map[string]string

// forgetStaleFiles empties a checkout that was made with other attributes. They decide how a file is
// written, and git writes only the files whose own content has changed.
func (r repository) forgetStaleFiles(ctx context.Context, wanted attributeFiles) error {
	entries, err := r.list(ctx, "ls-files", "-z", "--stage", ":(glob)**/.gitattributes")
	if err != nil {
		return err
	}
	present := attributeFiles{}
	for _, entry := range entries {
		about, name, _ := strings.Cut(entry, "\t")
		_, hashAndStage, _ := strings.Cut(about, " ")
		present[name], _, _ = strings.Cut(hashAndStage, " ")
	}
	if maps.Equal(present, wanted) {
		return nil
	}
	// The index goes last, so that a run which is killed is made again.
	if err := filetree.RemoveEntries(r.tree, func(string) bool { return true }); err != nil {
		return err
	}
	return filetree.Remove(filepath.Join(r.gitDir, "index"))
}
