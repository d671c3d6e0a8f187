package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"reconcile/controller"
)

func statusCommand() *cobra.Command {
	var root sysrootFlag
	var output outputFlag
	command := &cobra.Command{
		Use:   "status",
		Short: "Show the deployments, rollbacks and the applied revision",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			path, err := root.resolve()
			if err != nil {
				return err
			}
			status, err := controller.ReadStatus(path)
			if err != nil {
				return err
			}
			if output.isJSON() {
				return printJSON(status)
			}
			return printStatus(status)
		},
	}
	root.register(command)
	output.register(command)
	return command
}

func printStatus(s *controller.Status) error {
	p := newPage()
	field := func(indent, name, value string) {
		if value != "" {
			p.line(plain, "%s%-*s%s", indent, 16-len(indent), name+":", strings.ReplaceAll(value, "\n", "\n"+strings.Repeat(" ", 16)))
		}
	}
	field("", "Sysroot", s.Sysroot)
	field("", "Bootloader", cmp.Or(strings.Join(s.Bootloaders, ", "), "none found; only boot entries are written"))
	field("", "Revision", s.Revision)
	field("", "State", held(s.Held))
	field("", "Last error", s.LastError)
	for _, g := range s.Deployments {
		p.line(plain, "")
		p.line(bold, "%s %s.%d%s", g.Stateroot, g.Commit.Short(), g.Serial, marks(g))
		field("  ", "Deployment", cmp.Or(g.Deployment, "none; another tool made it"))
		field("  ", "System", g.Title)
		field("  ", "Source", g.Source)
		field("  ", "Commit", g.Commit.String())
		if g.Base != g.Commit {
			field("  ", "Base", g.Base.String())
		}
		field("  ", "Kernel args", strings.Join(g.KernelArgs, " "))
		field("  ", "Packages", strings.Join(g.Packages, " "))
		field("  ", "Inactive", strings.Join(g.InactivePackages, " "))
		field("  ", "Changes", strings.Join(g.PackageChanges, "\n"))
	}
	if len(s.Deployments) == 0 {
		p.line(plain, "\nNo deployments. 'reconcile apply PATH' makes the first.")
	}
	if len(s.Rollbacks) > 0 {
		p.line(plain, "")
		p.line(bold, "Rolled back")
	}
	for _, r := range s.Rollbacks {
		stateroot, name, _ := strings.Cut(r.Generation, "/")
		commit, serial, _ := strings.Cut(name, ".")
		p.line(plain, "  %s %s %.12s.%s: %s", r.Time.Format(time.DateTime), stateroot, commit, serial, r.Reason)
	}
	if len(s.SetAside) > 0 {
		p.line(plain, "")
		p.line(bold, "Set aside")
	}
	for _, item := range s.SetAside {
		p.line(plain, "  %s %s %s: %s\n    %s", item.Time.Format(time.DateTime), item.Stateroot, item.Path, item.Reason, item.Copy)
	}
	for _, remark := range []struct {
		applies bool
		text    string
	}{
		{s.RebootRequired && s.RebootRefused == "", "Reboot to start the default generation."},
		{s.RebootRefused != "", refusal(s.RebootRefused)},
		{s.Restricted, "Health, rollbacks and the revision are shown only to root."},
		{s.Scratch, scratchWarning},
	} {
		if remark.applies {
			p.line(yellow, "\n%s", remark.text)
		}
	}
	return p.print()
}

func held(reason string) string {
	if reason == "" {
		return ""
	}
	return "held: " + reason
}

func refusal(reason string) string { return "The node does not reboot by itself: " + reason + "." }

func marks(g controller.Generation) string {
	var set []string
	for i, is := range []bool{g.Default, g.Booted, g.Staged, g.Pinned, g.Health != ""} {
		if is {
			set = append(set, []string{"default", "booted", "staged", "pinned", string(g.Health)}[i])
		}
	}
	if len(set) == 0 {
		return ""
	}
	return fmt.Sprintf(" (%s)", strings.Join(set, ", "))
}
