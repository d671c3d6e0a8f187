package main

import (
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// mayBeEmpty annotates a flag for which "" is a value of its own.
const mayBeEmpty = "mayBeEmpty"

// refuseEmpty refuses what an unset shell variable leaves on a command line: an empty word or, without
// quotes, a flag that takes the next flag for its value. Either would read as "off" or "the default".
func refuseEmpty(command *cobra.Command, args []string) (err error) {
	if command.DisableFlagParsing {
		return nil
	}
	isBlank := func(text string) bool { return strings.TrimSpace(text) == "" }
	if slices.ContainsFunc(args, isBlank) {
		return usagef("an argument is empty")
	}
	command.Flags().Visit(func(flag *pflag.Flag) {
		values := []string{flag.Value.String()}
		if list, isList := flag.Value.(pflag.SliceValue); isList {
			values = list.GetSlice()
		} else if flag.Value.Type() != "string" {
			return // its own Set has checked it
		}
		next := slices.IndexFunc(values, func(value string) bool { return strings.HasPrefix(value, "--") })
		switch {
		case next >= 0:
			err = errors.Join(err, usagef("--%s has no value: %s follows it", flag.Name, values[next]))
		case flag.Annotations[mayBeEmpty] != nil:
		case len(values) == 0 || slices.ContainsFunc(values, isBlank):
			err = errors.Join(err, usagef("--%s is empty; give it a value, or leave it out", flag.Name))
		}
	})
	return err
}
