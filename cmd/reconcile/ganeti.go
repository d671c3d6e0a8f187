package main

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"reconcile/controller"
	"reconcile/internal/job/ganeti"
)

var ganetiName = regexp.MustCompile(`^[a-zA-Z0-9_][\w.-]*$`)

func ganetiCommand() *cobra.Command {
	var named []string
	parameters := pairs{form: "NAME=DESCRIPTION", validKey: regexp.MustCompile(`^[a-z][a-z0-9_-]*$`).MatchString}
	install := &cobra.Command{
		Use:   "install DIR --variant NAME=PATH",
		Short: "Write a self-contained Ganeti OS definition",
		Long: `Write a Ganeti OS definition for API 20, 15 and 10 into DIR, in place of an earlier
one. It holds this program and a copy of each variant's manifest folder, and is to
be copied to every node. The first variant is the default. Each <[OSP_NAME]> in a
template becomes an OS parameter.`,
		Example: "  reconcile ganeti install /srv/ganeti/os/edge --variant web=manifests/web",
		Args:    needArgs("DIR"),
		RunE: func(_ *cobra.Command, args []string) error {
			var variants []ganeti.Variant
			for _, pair := range named {
				name, path, _ := strings.Cut(pair, "=")
				if !ganetiName.MatchString(name) || path == "" || slices.ContainsFunc(variants, func(v ganeti.Variant) bool { return v.Name == name }) {
					return usagef("--variant %s: expected NAME=PATH, with a name of letters, digits, _, . and - that is given once", pair)
				}
				variants = append(variants, ganeti.Variant{Name: name, Path: path})
			}
			if err := controller.InstallGaneti(args[0], variants, parameters.values); err != nil {
				return err
			}
			_, err := fmt.Printf("Wrote %s with %s. Copy it to every node, with rsync -aHX for instance.\n", args[0], count(len(variants), "variant"))
			return err
		},
	}
	install.Flags().StringArrayVar(&named, "variant", nil, "a variant and its manifest folder, as `NAME=PATH`; repeatable")
	install.Flags().Var(&parameters, "parameter", "a further OS parameter, or the description of one; repeatable")
	_ = install.MarkFlagRequired("variant") // the flag is there
	command := &cobra.Command{Use: "ganeti", Short: "Make Ganeti instances from manifests", RunE: needSubcommand}
	command.AddCommand(install, ganetiRunCommand())
	return command
}

// ganetiRunCommand is what the scripts of a definition run.
func ganetiRunCommand() *cobra.Command {
	return &cobra.Command{
		Use: "run DIR SCRIPT [ARGUMENT]", Hidden: true, DisableFlagParsing: true, Args: needArgs("DIR", "SCRIPT..."),
		RunE: func(command *cobra.Command, args []string) error {
			g := controller.Ganeti{Definition: ganeti.Definition(args[0]), Env: ganeti.ParseEnvironment(os.Environ())}
			ctx, name, rest := command.Context(), args[1], args[2:]
			script, known := map[string]struct {
				arguments []string
				does      string
				run       func() error
			}{
				"create": {nil, "Makes the disk in DISK_0_PATH boot the variant in OS_VARIANT, as INSTANCE_NAME.", func() error { return g.Create(ctx) }},
				"rename": {nil, "Gives the system on DISK_0_PATH the name in INSTANCE_NAME, and the NIC_ addresses.", func() error { return g.Rename(ctx) }},
				"export": {nil, "Writes a dump of the disk in EXPORT_DEVICE to standard output.", func() error { return g.Export(ctx, os.Stdout) }},
				"import": {nil, "Fills the disk in IMPORT_DEVICE from the dump on standard input.", func() error { return g.Import(ctx, os.Stdin) }},
				"verify": {[]string{"parameters"}, "Checks the OSP_ variables.", g.Verify},
			}[name]
			usage := fmt.Sprintf("Usage: %s\n%s\nGaneti runs this script, and sets its environment: see ganeti-os-interface(7).\n", strings.Join(append([]string{name}, script.arguments...), " "), script.does)
			switch {
			case slices.Contains(rest, "-h") || slices.Contains(rest, "--help"):
				_, err := fmt.Print(usage)
				return err
			case !known || !slices.Equal(rest, script.arguments):
				fmt.Fprint(os.Stderr, usage)
				return exitCode(exitUsage)
			}
			if err := g.Env.CheckVersion(); err != nil {
				return err
			}
			return script.run()
		},
	}
}
