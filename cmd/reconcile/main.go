// Command reconcile makes an OSTree machine match a folder of YAML manifests.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"reconcile/internal/sys/subprocess"
)

// version is set by the Makefile.
var version = "development"

// The exit codes.
const (
	exitFailed  = 1
	exitUsage   = 2
	exitChanges = 3
)

// exitCode ends the program without a message: all has been said.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprint("exit status ", int(c)) }

// usageError is a mistake on the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func main() {
	subprocess.RunHelper()
	// What is written into a sysroot must not depend on the caller's umask.
	syscall.Umask(0o022)
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		tuneCollector()
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	context.AfterFunc(ctx, stop) // a second signal ends the program at once, which is safe too
	os.Exit(run(ctx, os.Args[1:]))
}

// softMemoryLimit makes the collector work harder from here on, which only very large trees reach.
const softMemoryLimit = 320 << 20

// tuneCollector puts the first collection off until the heap has 16 MB, which a short pass hardly reaches.
func tuneCollector() {
	debug.SetMemoryLimit(softMemoryLimit)
	usual := debug.SetGCPercent(400)
	runtime.AddCleanup(new([64]byte), func(percent int) { debug.SetGCPercent(percent) }, usual)
}

func run(ctx context.Context, args []string) int {
	root, started := newRootCommand(), false
	root.SetArgs(args)
	markStarted(root, &started)
	command, err := root.ExecuteContextC(ctx)
	var code exitCode
	switch {
	case err == nil:
		return 0
	case errors.As(err, &code):
		return int(code)
	case !started || errors.As(err, new(usageError)):
		fmt.Fprintf(os.Stderr, "%s\nRun '%s --help' for usage.\n", printable(err.Error()), command.CommandPath())
		return exitUsage
	}
	fmt.Fprintln(os.Stderr, printable(err.Error()))
	return exitFailed
}

// markStarted tells a command's own errors from those that cobra raises about its command line.
func markStarted(command *cobra.Command, started *bool) {
	if run := command.RunE; run != nil {
		command.RunE = func(command *cobra.Command, args []string) error {
			*started = true
			return run(command, args)
		}
	}
	for _, child := range command.Commands() {
		markStarted(child, started)
	}
}

// The groups of commands in the help.
const (
	groupMain  = "main"
	groupNode  = "node"
	groupBuild = "build"
)

func newRootCommand() *cobra.Command {
	var logs logFlags
	root := &cobra.Command{
		Use:   "reconcile",
		Short: "Make an OSTree machine match a folder of YAML manifests",
		Long: `reconcile makes an OSTree machine match a folder of YAML manifests: operating
system, kernel arguments, packages, files and owners. Start with 'reconcile init DIR'.

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 'plan --exit-code' found changes.`,
		Version:       version,
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(command *cobra.Command, args []string) error {
			logs.install()
			return refuseEmpty(command, args)
		},
		RunE: needSubcommand,
	}
	logs.register(root)
	root.AddGroup(&cobra.Group{ID: groupMain, Title: "Converge:"}, &cobra.Group{ID: groupNode, Title: "Run a node:"}, &cobra.Group{ID: groupBuild, Title: "Build:"})
	for group, commands := range map[string][]*cobra.Command{
		groupMain:  {initCommand(), validateCommand(), planCommand(), applyCommand(), statusCommand(), exportCommand()},
		groupNode:  {watchCommand(), rollbackCommand(), healthCommand(), carryEditsCommand(), fsckCommand(), captureCommand()},
		groupBuild: {imageCommand(), bootstrapCommand(), postinstCommand(), ganetiCommand()},
		"":         {schemaCommand(), versionCommand(), manCommand()},
	} {
		for _, command := range commands {
			command.GroupID = group
			root.AddCommand(command)
		}
	}
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.RunE = needSubcommand
	}
	return root
}

func needSubcommand(command *cobra.Command, args []string) error {
	if len(args) > 0 {
		return usagef("unknown command %q for %q", args[0], command.CommandPath())
	}
	fmt.Fprint(os.Stderr, command.UsageString())
	return exitCode(exitUsage)
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			_, err := fmt.Printf("reconcile %s (%s, %s/%s)\n", version, runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return err
		},
	}
}
