package main

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"reconcile/controller"
	"reconcile/reconcilers"
)

// sysrootCommand completes a command that changes a sysroot without reading manifests.
func sysrootCommand(command *cobra.Command, run func(ctx context.Context, root string, output *outputFlag) error) *cobra.Command {
	var root sysrootFlag
	var output outputFlag
	command.Args = cobra.NoArgs
	command.RunE = func(command *cobra.Command, _ []string) error {
		path, err := root.resolveForWriting()
		if err != nil {
			return err
		}
		return run(command.Context(), path, &output)
	}
	root.register(command)
	output.register(command)
	return command
}

func rollbackCommand() *cobra.Command {
	var reboot bool
	command := sysrootCommand(&cobra.Command{
		Use:   "rollback",
		Short: "Make the last healthy generation the default again",
		Long: `Make the last healthy generation the default again. The rejected one is not made
again until its inputs change, or you run 'reconcile apply PATH --retry'.`,
	}, func(ctx context.Context, root string, output *outputFlag) error {
		report, err := controller.RollBack(ctx, root)
		err = output.printOutcome(report, err, true)
		// A file that could not be put back must not keep the machine on the bad generation.
		if reboot && report != nil && report.RebootRequired && hasSwitched(report) {
			return errors.Join(err, controller.Reboot(ctx))
		}
		return err
	})
	command.Flags().BoolVar(&reboot, "reboot", false, "reboot into it")
	return command
}

func hasSwitched(report *controller.Report) bool {
	return slices.ContainsFunc(report.Resources, func(r reconcilers.Result) bool {
		return slices.ContainsFunc(r.Actions, func(a reconcilers.Action) bool { return a.Verb == reconcilers.Promote })
	})
}

func healthCommand() *cobra.Command {
	return sysrootCommand(&cobra.Command{
		Use:   "health",
		Short: "Run the health checks of a generation's first boot",
		Long: `Run the health checks of the booted generation, if they have not run yet. If one
fails, return to the last healthy generation and reboot. No manifests are needed:
each generation keeps its own checks. 'watch' and 'apply' do this first, and
reconcile-health.service does it at boot on a node that runs neither.`,
	}, func(ctx context.Context, root string, output *outputFlag) error {
		verdict, err := controller.Judge(ctx, root)
		return errors.Join(output.printOutcome(verdict.Report, err, true), verdict.Enforce(ctx))
	})
}

func carryEditsCommand() *cobra.Command {
	return sysrootCommand(&cobra.Command{
		Use:   "carry-edits",
		Short: "Give a generation that waits for a reboot the latest /etc edits",
		Long: `Give a generation that waits for a reboot the edits made to the running /etc since
it was built. Every pass does this, and reconcile-shutdown.service does it at shutdown.`,
	}, func(ctx context.Context, root string, output *outputFlag) error {
		report, err := controller.CarryEdits(ctx, root)
		return output.printOutcome(report, err, true)
	})
}
