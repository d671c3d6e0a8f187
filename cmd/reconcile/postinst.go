package main

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"reconcile/controller"
)

func postinstCommand() *cobra.Command {
	var flags nodeFlags
	var output outputFlag
	var postinst controller.Postinst
	var reportPath string
	command := &cobra.Command{
		Use:   "postinst BASEDIR --dest DIR",
		Short: "Adapt a plain root to a site, as prepostinst does",
		Long: `Adapt a plain root filesystem to a site. From BASEDIR, in this order:

  postvar-*.ash   variables
  node/           the site's own files, copied as they are ($NODE_DIR)
  node.own        their owners ($NODE_OWN)
  dest/           site-neutral templates, which win over node/
  dest.own        their owners, which win over node.own

Each is optional. BASEDIR is not modified, and nothing is written if any of it is wrong.`,
		Example: "  reconcile postinst /srv/postinstall --dest /mnt/root",
		Args:    needArgs("BASEDIR"),
		RunE: func(command *cobra.Command, args []string) error {
			if postinst.Dest = cmp.Or(postinst.Dest, os.Getenv("DEST_DIR")); postinst.Dest == "" {
				return usagef("say which root to adapt with --dest DIR")
			}
			var errs [3]error
			postinst.Manifests, errs[0] = flags.manifests(nil)
			postinst.Base, errs[1] = filepath.Abs(args[0])
			postinst.Dest, errs[2] = filepath.Abs(postinst.Dest)
			if err := errors.Join(errs[:]...); err != nil {
				return err
			}
			if command.Flags().Changed("report") {
				postinst.Report = &reportPath
			}
			report, err := postinst.Run(command.Context())
			return output.printOutcome(report, err, true)
		},
	}
	command.Flags().StringVar(&postinst.Dest, "dest", "", "the `DIR` of the root to adapt (default: $DEST_DIR)")
	command.Flags().StringVar(&postinst.VarFile, "var-file", "", "the variable `FILE`, if there are several or it is elsewhere")
	command.Flags().BoolVar(&postinst.Exec, "exec", false, "run the variable file with /bin/sh, so that it may use commands")
	command.Flags().StringVar(&reportPath, "report", "", "the report's `PATH` in the root, or \"\" for none (default: $REPORT_FILE, else /root/postinst.log)")
	command.Flags().StringVar(&flags.node, "node", "", "the `NAME` for NODE_NAME (default: the host name)")
	_ = command.Flags().SetAnnotation("report", mayBeEmpty, []string{"true"}) // the flag is there
	flags.registerVars(command)
	output.register(command)
	return command
}
