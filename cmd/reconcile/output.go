package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"unicode"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"reconcile/controller"
	"reconcile/reconcilers"
)

// outputFlag says how results are written to standard output.
type outputFlag struct{ format choice }

func (f *outputFlag) register(command *cobra.Command) {
	f.format = newChoice("text", "json")
	command.Flags().VarP(&f.format, "output", "o", "the form of the result")
}

func (f *outputFlag) isJSON() bool { return f.format.value == "json" }

func printJSON[T any](value T) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// printable keeps users' text from moving the cursor or changing the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\n' && r != '\t' {
			return '\ufffd'
		}
		return r
	}, text)
}

// page is text for standard output, in colour on a terminal.
type page struct {
	strings.Builder
	coloured bool
}

type colour string

const (
	plain  colour = ""
	bold   colour = "1"
	red    colour = "31"
	green  colour = "32"
	yellow colour = "33"
)

func newPage() *page {
	return &page{coloured: term.IsTerminal(int(os.Stdout.Fd())) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

func (p *page) line(c colour, format string, args ...any) {
	text := printable(fmt.Sprintf(format, args...))
	if p.coloured && c != plain {
		text = "\x1b[" + string(c) + "m" + text + "\x1b[0m"
	}
	p.WriteString(text + "\n")
}

func (p *page) print() error {
	_, err := os.Stdout.WriteString(p.String())
	return err
}

func (p *page) action(a reconcilers.Action) {
	sign, c := "~", yellow
	switch a.Verb {
	case reconcilers.Create, reconcilers.Import, reconcilers.Pull, reconcilers.Assemble, reconcilers.Lay, reconcilers.Deploy:
		sign, c = "+", green
	case reconcilers.Remove, reconcilers.Clean:
		sign, c = "-", red
	}
	text := fmt.Sprintf("  %s %s %s", sign, a.Verb, a.Target)
	if a.Reason != "" {
		text += " (" + a.Reason + ")"
	}
	p.line(c, "%s", text)
	for _, detail := range a.Details {
		p.line(plain, "      %s", detail)
	}
	for line := range strings.Lines(a.Diff) {
		p.line(map[byte]colour{'+': green, '-': red}[line[0]], "      %s", strings.ReplaceAll(strings.TrimSuffix(line, "\n"), "\r", "^M"))
	}
}

const scratchWarning = "This sysroot is made without root: it is for trying things, not for booting."

// printReport prints what a pass did or would do, and returns its errors.
func (f *outputFlag) printReport(report *controller.Report, applied bool) error {
	if f.isJSON() {
		if err := printJSON(report); err != nil {
			return err
		}
		return report.Err()
	}
	p, changes, failures := newPage(), 0, 0
	for _, result := range report.Resources {
		if result.Error != "" {
			failures++
		}
		if len(result.Actions)+len(result.Notes) == 0 {
			continue
		}
		p.line(bold, "%s", result.ID())
		for _, action := range result.Actions {
			p.action(action)
		}
		for _, note := range result.Notes {
			p.line(plain, "  note: %s", note)
		}
		changes += len(result.Actions)
	}
	if p.Len() > 0 {
		p.line(plain, "")
	}
	summary := map[bool]string{true: "Applied %s", false: "%s to apply"}[applied]
	if summary = fmt.Sprintf(summary, count(changes, "change")); changes == 0 {
		summary = "No changes"
	}
	if failures > 0 {
		summary += "; " + count(failures, "resource") + " failed"
	}
	p.line(bold, "%s.", summary)
	if report.Held != "" {
		p.line(yellow, "The node is held: a rollback keeps what is declared from being applied.")
	}
	if report.RebootRefused != "" {
		p.line(yellow, "%s", refusal(report.RebootRefused))
	} else if report.RebootRequired {
		p.line(yellow, "%s", map[bool]string{true: "Reboot to start the default generation.", false: "A reboot will be needed."}[applied])
	}
	if report.Scratch {
		p.line(plain, scratchWarning)
	}
	if err := p.print(); err != nil {
		return err
	}
	return report.Err()
}

// printOutcome is printReport for a pass that may not even have started. A program that asked for
// JSON gets JSON then too.
func (f *outputFlag) printOutcome(report *controller.Report, err error, applied bool) error {
	if err == nil {
		return f.printReport(report, applied)
	}
	if f.isJSON() {
		_ = printJSON(controller.Report{Resources: []reconcilers.Result{}, Error: err.Error()}) // err is the news
	}
	return err
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
