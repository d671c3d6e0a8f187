package main

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var update = flag.Bool("update", false, "write docs/commands.md")

const referenceIntroduction = `# Command reference

<!-- Generated from cmd/reconcile by "make generate". -->

Results go to standard output; logs and progress go to standard error, as text or, with
` + "`--log-format json`" + `, as JSON. Colour and bars appear only on a terminal. The form of ` + "`-o json`" + ` is under
[JSON](converging.md#json).

| exit code | meaning |
|---|---|
| 0 | done |
| 1 | failed, invalid manifests included |
| 2 | wrong usage |
| 3 | ` + "`plan --exit-code`" + ` found changes |
`

func describe(out *strings.Builder, parent *cobra.Command) {
	escape := strings.NewReplacer("|", `\|`, "<", `\<`, "*", `\*`).Replace
	for _, command := range parent.Commands() {
		if command.Hidden {
			continue
		}
		if command.HasSubCommands() && command.Name() != "completion" {
			describe(out, command)
			continue
		}
		text := command.Short + "."
		if command.Long != "" && command.Name() != "completion" {
			text = command.Long
		}
		usage := strings.Replace(command.UseLine(), "completion", "completion bash|zsh|fish|powershell", 1)
		fmt.Fprintf(out, "\n## %s\n\n```\n%s\n\n%s\n", strings.TrimPrefix(command.CommandPath(), "reconcile "), strings.TrimSuffix(usage, " [flags]"), text)
		if command.Example != "" {
			fmt.Fprintf(out, "\n%s\n", command.Example)
		}
		out.WriteString("```\n")
		if command.HasAvailableLocalFlags() {
			out.WriteString("\n| flag | meaning |\n|---|---|\n")
		}
		command.LocalFlags().VisitAll(func(f *pflag.Flag) {
			value, meaning := pflag.UnquoteUsage(f)
			name := strings.TrimSpace("--" + f.Name + " " + strings.ReplaceAll(value, "|", `\|`))
			if f.Shorthand != "" {
				name = "-" + f.Shorthand + ", " + name
			}
			if f.DefValue != "" && f.DefValue != "false" && f.DefValue != "[]" {
				meaning += " (default: " + f.DefValue + ")"
			}
			fmt.Fprintf(out, "| `%s` | %s |\n", name, escape(meaning))
		})
	}
}

func TestCommandReference(t *testing.T) {
	const path = "../../docs/commands.md"
	var want strings.Builder
	want.WriteString(referenceIntroduction)
	describe(&want, newRootCommand())
	if *update {
		if err := os.WriteFile(path, []byte(want.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); string(got) != want.String() {
		t.Errorf("docs/commands.md is stale; run `make generate` (%v)", err)
	}
}
