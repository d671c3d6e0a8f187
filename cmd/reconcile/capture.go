package main

import (
	"errors"

	"github.com/spf13/cobra"

	"reconcile/internal/packages/rpm"
	"reconcile/internal/source/keys"
	"reconcile/internal/sys/glob"
	"reconcile/internal/sys/rootpath"
)

func captureCommand() *cobra.Command {
	var root string
	var installed, removed, excluded []string
	command := &cobra.Command{
		Use:   "capture [--install FILE]... [--remove PACKAGE]...",
		Short: "Tell the package store what dnf has installed and removed",
		Long: `Tell the package store in /var what has been installed and removed by hand. The dnf
plugin runs this after each transaction. Generations get the stored packages if a
PersistedPackages says 'capture: true'.`,
		Example: "  reconcile capture --install ./tool-1.0-1.x86_64.rpm\n  reconcile capture --remove tool",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			inVar, err := rootpath.Dir(root).Join("/var")
			var files []rpm.File
			var gone []rpm.Package
			for _, name := range removed {
				p, notFull := rpm.ParsePackage(name)
				if notFull != nil {
					p = rpm.Package{Name: name, Arch: "noarch"}
				}
				gone = append(gone, p)
			}
			for _, name := range installed {
				file, checkErr := rpm.Check(name, keys.Keyring{})
				if err = errors.Join(err, checkErr); !glob.MatchAny(excluded, file.Name) {
					files = append(files, file)
				}
			}
			if err != nil {
				return err
			}
			return rpm.Store{Var: inVar}.Capture(files, gone)
		},
	}
	command.Flags().StringVar(&root, "root", "/", "the `DIR` of the system whose /var holds the store")
	command.Flags().StringArrayVar(&installed, "install", nil, "an RPM `FILE` to keep; repeatable")
	command.Flags().StringArrayVar(&removed, "remove", nil, "a `PACKAGE` to drop, unless it is installed again; repeatable")
	command.Flags().StringArrayVar(&excluded, "exclude", nil, "a `GLOB` for names that are not kept; repeatable")
	command.MarkFlagsOneRequired("install", "remove")
	return command
}
