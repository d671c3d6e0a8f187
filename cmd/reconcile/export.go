package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"reconcile/controller"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
)

func exportCommand() *cobra.Command {
	var root sysrootFlag
	var export controller.Export
	command := &cobra.Command{
		Use:   "export",
		Short: "Write manifests that describe a machine as it is",
		Long: `Write manifests that describe a machine as it is: stateroots, remotes, deployments,
kernel arguments, and all that reconcile has layered or declared. Planning them
shows no change, unless a declared file has drifted: it is described as declared.
A remote is described with all of its checks, or refused. A symlink that an account
could have made is left out, with a warning.

Keys, and files that are private or binary, are named where they are on the machine;
with --dir they are copied beside the manifests. Use --dir for manifests that are to
last: a file's place goes with its generation, and an account's file in /var is left
out. A warning names each.`,
		Example: "  reconcile export > machine.yaml\n  reconcile export --etc --dir fleet/web-1",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) (err error) {
			if export.Sysroot, err = root.resolve(); err != nil {
				return err
			}
			if names, err := filetree.Names(export.Dir); err != nil {
				return err
			} else if len(names) > 0 {
				return fmt.Errorf("%s is not empty; choose a new folder", export.Dir)
			}
			text, err := export.Manifests()
			switch {
			case err != nil && export.Dir != "":
				// The folder was empty, and must be so again for the next try.
				err = errors.Join(err, filetree.RemoveEntries(export.Dir, func(string) bool { return true }))
			case err != nil:
			case export.Dir == "":
				_, err = os.Stdout.Write(text)
			default:
				err = durable.WriteFile(filepath.Join(export.Dir, "machine.yaml"), text, 0o644)
			}
			return err
		},
	}
	root.register(command)
	command.Flags().BoolVar(&export.Etc, "etc", false, "include the local changes of /etc, but not the machine's identity")
	command.Flags().StringVar(&export.Dir, "dir", "", "write to a new folder `DIR`, with the files that the manifests name")
	return command
}
