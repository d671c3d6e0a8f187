package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"reconcile/controller"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/source/gitsource"
	"reconcile/reconcilers"
)

// gitFlags say which repository the manifests are in.
type gitFlags struct{ gitsource.Source }

func (f *gitFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.URL, "git", "", "take the manifests from the git repository at `URL`")
	flags.StringVar(&f.Branch, "branch", "", "the `BRANCH` to follow (default: the repository's own default)")
	flags.StringVar(&f.Tag, "tag", "", "the `TAG` to follow")
	flags.StringVar(&f.AllowedSigners, "allowed-signers", "", "accept only commits signed by an SSH key in this allowed-signers `FILE`, or by a --gpg-key")
	flags.StringArrayVar(&f.GPGKeys, "gpg-key", nil, "accept only commits signed by a GPG key in `FILE`; repeatable")
	flags.StringVar(&f.StateDir, "state-dir", "", "the `DIR` for clones (default: /var/lib/reconcile for root on a booted node, else the user's cache)")
	command.MarkFlagsMutuallyExclusive("branch", "tag")
}

func (f *gitFlags) check(command *cobra.Command, paths []string) error {
	for _, name := range []string{"branch", "tag", "allowed-signers", "gpg-key", "state-dir"} {
		if f.URL == "" && command.Flags().Changed(name) {
			return usagef("--%s goes only with --git", name)
		}
	}
	for _, path := range paths {
		if f.URL != "" && !filepath.IsLocal(path) {
			return usagef("with --git, PATH is a folder inside the repository, which %q is not", path)
		}
	}
	return nil
}

func (f *gitFlags) source() (source *gitsource.Source, err error) {
	if f.StateDir == "" && os.Geteuid() == 0 && sysroot.HostIsBooted() {
		f.StateDir = "/var/lib/reconcile"
	} else if f.StateDir == "" {
		if f.StateDir, err = os.UserCacheDir(); err != nil {
			return nil, usagef("there is no home folder to keep the clone in; give --state-dir")
		}
		f.StateDir = filepath.Join(f.StateDir, "reconcile")
	}
	// git runs in the clone, so whatever is a path here must not be relative.
	for _, path := range []*string{&f.StateDir, &f.AllowedSigners, &f.URL} {
		if _, statErr := os.Stat(*path); statErr == nil || path == &f.StateDir {
			if *path, err = filepath.Abs(*path); err != nil {
				return nil, err
			}
		} else if path == &f.AllowedSigners && *path != "" {
			return nil, statErr
		}
	}
	return &f.Source, nil
}

// rebootFlags say whether the node restarts by itself.
type rebootFlags struct {
	enabled bool
	window  window
}

type window struct {
	controller.Window
	text string
}

func (w *window) String() string { return w.text }
func (*window) Type() string     { return "HH:MM-HH:MM" }

func (w *window) Set(text string) error {
	w.text = text
	return w.Window.Set(text)
}

func (f *rebootFlags) register(command *cobra.Command) {
	command.Flags().BoolVar(&f.enabled, "reboot", false, "reboot when there is a new default generation")
	command.Flags().Var(&f.window, "reboot-window", "like --reboot, but only between these local times")
}

func (f *rebootFlags) policy() controller.RebootPolicy {
	return controller.RebootPolicy{Enabled: f.enabled || f.window.text != "", Window: f.window.Window}
}

// jsonLines is an Observer that prints each pass that has something to say as a line of JSON.
type jsonLines struct{ held string }

func (*jsonLines) PassStarted() {}

func (j *jsonLines) PassEnded(outcome controller.Outcome) {
	report := controller.Report{Resources: []reconcilers.Result{}, Held: outcome.Held}
	if outcome.Report != nil {
		report = *outcome.Report
	}
	if outcome.Err != nil {
		report.Error = outcome.Err.Error()
	}
	if report.Changed || report.Error != "" || report.Held != j.held {
		_ = json.NewEncoder(os.Stdout).Encode(report) // a reader that has gone must not stop the node
	}
	j.held = report.Held
}

func watchCommand() *cobra.Command {
	var flags passFlags
	var reboot rebootFlags
	var watcher controller.Watcher
	var metricsAddress string
	var reportOnly bool
	command := &cobra.Command{
		Use:   "watch PATH... | --git URL [PATH...]",
		Short: "Keep the sysroot converged on a folder or a git repository",
		Long: `Keep the sysroot converged. A pass is made when the manifests or a declared file
change, and on an interval, which is also when a git repository is fetched. While
new manifests are invalid or out of reach, the last good ones stay in force.

` + pathHelp,
		Example: "  reconcile watch /etc/reconcile/manifests\n  reconcile watch --git https://git.example/fleet.git --branch stable --reboot-window 02:00-04:00",
		RunE: func(command *cobra.Command, args []string) (err error) {
			if watcher.Interval <= 0 {
				return usagef("--interval must be positive")
			}
			flags.options.Apply = !reportOnly
			if watcher.Node, err = flags.node(args); err != nil {
				return err
			}
			if metricsAddress != "" {
				metrics, err := controller.ServeMetrics(metricsAddress, watcher.Sysroot)
				if err != nil {
					return err
				}
				defer metrics.Close()
				watcher.Observers = append(watcher.Observers, metrics)
			}
			if flags.output.isJSON() {
				watcher.Observers = append(watcher.Observers, &jsonLines{})
			}
			watcher.Reboot, watcher.Observers = reboot.policy(), append(watcher.Observers, controller.NotifySystemd(command.Context()))
			return watcher.Run(command.Context())
		},
	}
	flags.register(command)
	reboot.register(command)
	command.Flags().DurationVar(&watcher.Interval, "interval", 5*time.Minute, "the time between passes, give or take a tenth")
	command.Flags().StringVar(&metricsAddress, "metrics-addr", "", "serve /metrics and /healthz at `ADDR`, such as 127.0.0.1:9477")
	command.Flags().BoolVar(&reportOnly, "report-only", false, "change nothing; only log and count what would change")
	return command
}
