package main

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"reconcile/controller"
	"reconcile/internal/job/validate"
	"reconcile/reconcilers"
)

const pathHelp = `PATH is a manifest file, or a folder that is searched for *.yaml and *.yml.
With --git, it is a folder in the repository, by default its top.`

// passFlags are the flags that plan, apply and watch share.
type passFlags struct {
	nodeFlags
	sysroot sysrootFlag
	output  outputFlag
	git     gitFlags
	options reconcilers.Options
}

func (f *passFlags) register(command *cobra.Command) {
	f.nodeFlags.register(command)
	f.sysroot.register(command)
	f.output.register(command)
	f.git.register(command)
	command.Flags().BoolVar(&f.options.Prune, "prune", false, "remove the Deployments, Remotes and /var paths that are declared no more")
	command.Args = func(command *cobra.Command, args []string) error {
		if err := f.git.check(command, args); err != nil || f.git.URL != "" {
			return err
		}
		return needArgs("PATH...")(command, args)
	}
}

func (f *passFlags) registerRetry(command *cobra.Command) {
	command.Flags().BoolVar(&f.options.Retry, "retry", false, "give generations that were rolled back another chance")
}

// node returns the machine and manifests that the flags describe.
func (f *passFlags) node(paths []string) (node controller.Node, err error) {
	resolve := f.sysroot.resolve
	if f.options.Apply {
		resolve = f.sysroot.resolveForWriting
	}
	if node.Sysroot, err = resolve(); err != nil {
		return node, err
	}
	node.Options = f.options
	node.Manifests, err = f.manifests(paths)
	if err == nil && f.git.URL != "" {
		node.Git, err = f.git.source()
	}
	return node, err
}

func planCommand() *cobra.Command {
	var flags passFlags
	var withExitCode bool
	command := &cobra.Command{
		Use:     "plan PATH...",
		Short:   "Show what apply would change, and why",
		Long:    "Show what apply would change, and why. Nothing is written under the sysroot.\n\n" + pathHelp,
		Example: "  reconcile plan nodes/ --sysroot /mnt/disk --node web-1",
		RunE: func(command *cobra.Command, args []string) error {
			node, err := flags.node(args)
			if err != nil {
				return err
			}
			report, err := node.Once(command.Context())
			if err = flags.output.printOutcome(report, err, false); err == nil && withExitCode && report.Changed {
				return exitCode(exitChanges)
			}
			return err
		},
	}
	flags.register(command)
	flags.registerRetry(command)
	command.Flags().BoolVar(&withExitCode, "exit-code", false, "exit with 3 if there are changes")
	return command
}

func applyCommand() *cobra.Command {
	flags := passFlags{options: reconcilers.Options{Apply: true}}
	var reboot rebootFlags
	command := &cobra.Command{
		Use:   "apply PATH...",
		Short: "Make the sysroot match the manifests",
		Long: `Make the sysroot match the manifests. A new operating system, with its packages,
files and kernel arguments, becomes the default in one step. A missing or empty
sysroot is initialised. If the running generation has health checks that have not
run yet, they run first.

` + pathHelp,
		Example: "  reconcile apply nodes/ --sysroot /mnt/disk\n  reconcile apply --git https://git.example/fleet.git --branch stable",
		RunE: func(command *cobra.Command, args []string) error {
			node, err := flags.node(args)
			if err != nil {
				return err
			}
			report, err := node.Once(command.Context())
			err = flags.output.printOutcome(report, err, true)
			if report != nil && report.RebootRequired && report.RebootRefused == "" && reboot.policy().AllowsNow() {
				err = errors.Join(err, controller.Reboot(command.Context()))
			}
			return err
		},
	}
	flags.register(command)
	flags.registerRetry(command)
	reboot.register(command)
	return command
}

func validateCommand() *cobra.Command {
	var flags nodeFlags
	command := &cobra.Command{
		Use:   "validate PATH...",
		Short: "Check manifests, without a sysroot or the network",
		Long: `Check manifests, and the templates, keys, suites, packages and source folders that
they name for the node. All errors are shown at once. No sysroot and no network is
needed.

Where the source is a folder, the declared paths are tried on it, as on a new node.
An account, or a path in /etc or /var, that only a node in use could have is a
warning. Owners and paths are not tried in a stateroot with declared RPMs, nor in
folders that the user cannot read.`,
		Example: "  reconcile validate nodes/ --node web-1",
		Args:    needArgs("PATH..."),
		RunE: func(command *cobra.Command, args []string) error {
			manifests, err := flags.manifests(args)
			if err != nil {
				return err
			}
			desired, err := controller.Declare(command.Context(), manifests)
			if err != nil {
				return err
			}
			report := validate.Run(command.Context(), desired, manifests.Strict)
			for _, result := range report.Resources {
				for _, note := range result.Notes {
					slog.Info(printable(fmt.Sprintf("%s: %s", result.ID(), note)))
				}
			}
			if err := report.Err(); err != nil {
				return err
			}
			_, err = fmt.Printf("Valid: %s for the node %s.\n", count(len(desired.Resources), "resource"), manifests.Node.Name)
			return err
		},
	}
	flags.register(command)
	return command
}
