package pass

import (
	"context"
	"errors"
	"log/slog"
	"regexp"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
)

// Report is what a pass did, or would do.
type Report struct {
	Changed        bool     `json:"changed"`
	RebootRequired bool     `json:"rebootRequired"`
	Resources      []Result `json:"resources"`
	// Held says why what is declared is not applied, while a rollback keeps it from that.
	Held string `json:"held,omitempty"`
	// RebootRefused says why the node must not reboot by itself, although a reboot is required.
	RebootRefused string `json:"rebootRefused,omitempty"`
	// Scratch says that the sysroot was made without root, and cannot boot.
	Scratch bool `json:"scratch,omitempty"`
	// Error is set when no pass could be made at all.
	Error string `json:"error,omitempty"`

	watchedPaths, watchedTrees []string
}

// NewReport returns the report of these results.
func NewReport(results []Result) *Report {
	return &Report{Resources: results, Changed: slices.ContainsFunc(results, func(r Result) bool { return len(r.Actions) > 0 })}
}

// Check reports the faults and warnings that Declare has found.
func Check(desired *Desired) *Report {
	return NewReport(desired.Results(desired.Resources))
}

// Err returns the errors of all resources, or nil.
func (r *Report) Err() error {
	var errs []error
	for _, result := range r.Resources {
		if result.Error != "" {
			errs = append(errs, ResourceError{result.ID(), result.Error})
		}
	}
	return errors.Join(errs...)
}

// Driftable returns the paths and the folders on disk at which a change calls for another pass.
func Driftable(r *Report) (paths, trees []string) { return r.watchedPaths, r.watchedTrees }

// Log writes a report's actions to the log.
func Log(report *Report) {
	for _, result := range report.Resources {
		for _, action := range result.Actions {
			attrs := []slog.Attr{slog.String("kind", string(result.Kind)), slog.String("name", result.Name), slog.String("target", action.Target)}
			if action.Reason != "" {
				attrs = append(attrs, slog.String("reason", action.Reason))
			}
			slog.LogAttrs(context.Background(), slog.LevelInfo, string(action.Verb), attrs...)
		}
	}
}

// ResourceError is the error of one resource in a report.
type ResourceError struct {
	Resource v1.ID
	Message  string
}

var leadingPosition = regexp.MustCompile(`^\S+:\d+(:\d+)?: `)

// Error names the resource on each line, after the position where there is one, as the loader does.
func (e ResourceError) Error() string {
	lines := strings.Split(e.Message, "\n")
	for i, line := range lines {
		if position := leadingPosition.FindString(line); !strings.HasPrefix(line, " ") {
			lines[i] = position + e.Resource.String() + ": " + line[len(position):]
		}
	}
	return strings.Join(lines, "\n")
}
