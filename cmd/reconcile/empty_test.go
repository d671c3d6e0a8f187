package main

import (
	"slices"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func allCommands(parent *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{parent}
	for _, child := range parent.Commands() {
		all = slices.Concat(all, allCommands(child))
	}
	return all
}

func TestNoFlagTakesAnEmptyValue(t *testing.T) {
	var accepted []string
	for i, command := range allCommands(newRootCommand()) {
		command.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			fresh := allCommands(newRootCommand())[i]
			if fresh.ParseFlags([]string{"--" + flag.Name + "="}) == nil && fresh.Root().PersistentPreRunE(fresh, nil) == nil {
				accepted = append(accepted, command.Name()+" --"+flag.Name)
			}
		})
	}
	if want := []string{"postinst --report"}; !slices.Equal(accepted, want) {
		t.Errorf("%q may be empty, not only %q", accepted, want)
	}
}
