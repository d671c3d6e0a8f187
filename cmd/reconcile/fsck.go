package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"reconcile/controller"
	"reconcile/reconcilers"
)

func fsckCommand() *cobra.Command {
	var flags nodeFlags
	var root sysrootFlag
	var output outputFlag
	var repair bool
	command := &cobra.Command{
		Use:   "fsck [--repair [PATH...]]",
		Short: "Find damaged objects and deployments, and restore them",
		Long: `Check every object against its checksum, and every deployment and installed kernel
against its commit. /etc and /var are not compared.

--repair restores damaged objects from intact copies, from remotes, and from where
the last imports were read; give the manifests as PATH to rebuild suites, packages
and declared files too. It removes files that the commit does not have.`,
		RunE: func(command *cobra.Command, args []string) error {
			resolve := root.resolve
			if repair {
				resolve = root.resolveForWriting
			}
			path, err1 := resolve()
			manifests, err2 := flags.manifests(args)
			err := errors.Join(err1, err2)
			var desired *reconcilers.Desired
			if err == nil && len(args) > 0 {
				desired, err = controller.Declare(command.Context(), manifests)
			}
			if err != nil {
				return err
			}
			findings, err := controller.Fsck(command.Context(), path, repair, desired)
			if err == nil && output.isJSON() {
				err = printJSON(findings)
			} else if err == nil {
				err = printFindings(findings)
			}
			switch {
			case err != nil || findings.IsSound():
				return err
			case repair:
				return fmt.Errorf("some damage remains; give the manifests as PATH, or have `reconcile apply PATH%s` make a new generation from the source as it is now", root.again())
			}
			return fmt.Errorf("the sysroot is damaged; `reconcile fsck --repair%s` restores it", root.again())
		},
	}
	flags.register(command)
	root.register(command)
	output.register(command)
	command.Flags().BoolVar(&repair, "repair", false, "restore what is damaged")
	return command
}

func printFindings(f *controller.Findings) error {
	p := newPage()
	for _, problem := range f.Problems {
		if problem.Repaired {
			p.line(green, "repaired %s: %s", problem.Where, problem.What)
		} else {
			p.line(red, "damaged %s: %s", problem.Where, problem.What)
		}
	}
	p.line(bold, "Checked %s and %s: %s.", count(f.Objects, "object"), count(f.Deployments, "deployment"), count(len(f.Problems), "problem"))
	return p.print()
}
