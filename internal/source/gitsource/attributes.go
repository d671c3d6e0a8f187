package gitsource

import (
	"context"
	"maps"
	"path"
	"path/filepath"
	"strings"

	"reconcile/internal/sys/filetree"
)

// attributeFiles has the hash of each .gitattributes, by path.
type attributeFiles map[string]string

// forgetStaleFiles empties a checkout that was made with other attributes. They decide how a file is
// written, and git writes only the files whose own content has changed. It also empties one that loses
// a submodule, whose attributes git would read in the folder that is left.
func (r repository) forgetStaleFiles(ctx context.Context, wanted listing) error {
	entries, err := r.list(ctx, "ls-files", "-z", "--stage")
	if err != nil {
		return err
	}
	present, losesSubmodule := attributeFiles{}, false
	for _, entry := range entries {
		about, name, _ := strings.Cut(entry, "\t")
		switch mode, hashAndStage, _ := strings.Cut(about, " "); {
		case mode == "160000":
			losesSubmodule = losesSubmodule || wanted.gitlinks[name] == ""
		case path.Base(name) == ".gitattributes":
			present[name], _, _ = strings.Cut(hashAndStage, " ")
		}
	}
	if maps.Equal(present, wanted.attributes) && !losesSubmodule {
		return nil
	}
	// The index goes last, so that a run which is killed is made again.
	if err := filetree.RemoveEntries(r.tree, func(string) bool { return true }); err != nil {
		return err
	}
	return filetree.Remove(filepath.Join(r.gitDir, "index"))
}
