package main

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	v1 "reconcile/api/v1"
	"reconcile/internal/sys/filetree"
)

//go:embed dist/starter
var starter embed.FS

const schemaFile = "reconcile.schema.json"

func initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init DIR",
		Short: "Write a first set of manifests",
		Long: `Write a first set of manifests into DIR, with the JSON Schema that they point
editors at. No file that is there already is touched.`,
		Args: needArgs("DIR"),
		RunE: func(_ *cobra.Command, args []string) error {
			files, _ := fs.Sub(starter, "dist/starter") // it is embedded
			names, _ := fs.Glob(files, "*")
			for _, name := range append(names, schemaFile) {
				if path := filepath.Join(args[0], name); filetree.Exists(path) {
					return fmt.Errorf("%s exists already; choose another folder", path)
				}
			}
			err := errors.Join(os.CopyFS(args[0], files), os.WriteFile(filepath.Join(args[0], schemaFile), []byte(v1.Schema), 0o644))
			if err == nil {
				_, err = fmt.Printf("Wrote %s. Its kernel is a placeholder; try it on a scratch sysroot:\n  reconcile plan %s --sysroot /tmp/sysroot\n", args[0], shellWord(args[0]))
			}
			return err
		},
	}
}

func schemaCommand() *cobra.Command {
	return &cobra.Command{
		Use: "schema", Short: "Print the JSON Schema of the manifests", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			_, err := fmt.Print(v1.Schema)
			return err
		},
	}
}

// manCommand is for packaging.
func manCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man DIR", Short: "Write the man pages", Hidden: true, Args: needArgs("DIR"),
		RunE: func(command *cobra.Command, args []string) error {
			command.Root().DisableAutoGenTag = true
			return errors.Join(os.MkdirAll(args[0], 0o755), doc.GenManTree(command.Root(), &doc.GenManHeader{Section: "1", Source: "reconcile " + version}, args[0]))
		},
	}
}
