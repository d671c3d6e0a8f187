package pass

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"mvdan.cc/sh/v3/syntax"

	"reconcile/internal/node/records"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/leftover"
)

// leftoverPrefix starts each line of an error that tells of a leftover.
const leftoverPrefix = "cannot remove the leftover "

// IsApplied reports whether all that is declared has converged. A leftover is an error, but no part of that.
func IsApplied(r *Report) bool {
	for _, result := range r.Resources {
		for line := range strings.Lines(result.Error) {
			if result.ID() != SysrootID || !strings.HasPrefix(line, leftoverPrefix) {
				return false
			}
		}
	}
	return true
}

// recallLeftovers takes up what earlier passes could not remove. It reports whether some of it is
// worth another attempt; the rest is only reported, which takes no write.
func (p *Pass) recallLeftovers() (due bool) {
	file := p.Records.Leftovers()
	if p.Sysroot.Repo == nil || !file.Exists() {
		return false
	}
	known, err := file.Load()
	due = err != nil // cleaning up finds them all again
	for _, l := range known {
		l.Path = filepath.Join(p.Sysroot.Path, l.Path)
		l.Obstacle = filepath.Join(p.Sysroot.Path, l.Obstacle)
		// It is left to the pass whose plan has announced it, not to the health check before that.
		if p.Desired.Resources != nil && isDue(l, time.Now()) {
			due = true
		} else {
			p.Sysroot.Repo.Leftovers.Add(l.Item)
		}
	}
	return due
}

// isDue says yes once an obstacle has gone. One that cannot be seen to go is tried at pauses that
// double, up to an hour.
func isDue(l records.Leftover, now time.Time) bool {
	if stands, known := l.Probe(); known {
		return !stands
	}
	return now.Before(l.Tried) || now.Sub(l.Tried) >= min(l.Tried.Sub(l.Since), time.Hour)
}

// saveLeftovers follows an attempt to remove them.
func (p *Pass) saveLeftovers() error {
	file, now := p.Records.Leftovers(), time.Now().UTC()
	old, _ := file.Load() // a damaged one is replaced
	var list []records.Leftover
	for _, item := range p.Sysroot.Repo.Leftovers.Items() {
		path, err1 := filepath.Rel(p.Sysroot.Path, item.Path)
		obstacle, err2 := filepath.Rel(p.Sysroot.Path, item.Obstacle)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		item.Path, item.Obstacle = path, obstacle
		// JSON cannot hold such a name, and a probe of another one would call for an attempt on every pass.
		if strings.ToValidUTF8(obstacle, "") != obstacle {
			item = leftover.Item{Path: path, Obstacle: path, Error: fmt.Sprintf("%q is %s", obstacle, item.Cause)}
		}
		l := records.Leftover{Item: item, Since: now, Tried: now}
		if i := slices.IndexFunc(old, func(o records.Leftover) bool { return o.Path == path }); i >= 0 {
			l.Since = old[i].Since
		}
		list = append(list, l)
	}
	if len(list) == 0 {
		return durable.Remove(file.Path)
	}
	return file.Save(list)
}

// maxLeftoversShown keeps a repository full of them from filling the screen.
const maxLeftoversShown = 20

// reportLeftovers makes each one an error of the sysroot. For a command that reads no manifests it is
// a note: a rollback that was made must not count as failed.
func (p *Pass) reportLeftovers() {
	if p.Sysroot.Repo == nil {
		return
	}
	items := p.Sysroot.Repo.Leftovers.Items()
	for i, item := range items[:min(len(items), maxLeftoversShown)] {
		message := leftoverPrefix + p.describeLeftover(item)
		if more := len(items) - maxLeftoversShown; more > 0 && i == maxLeftoversShown-1 {
			message += fmt.Sprintf(" (and %d more, which %s lists)", more, p.Records.Leftovers().Path)
		}
		if p.Desired.Resources != nil {
			p.Fail(SysrootID, errors.New(message))
		} else if stands, _ := item.Probe(); stands {
			p.Note(SysrootID, message)
		}
	}
}

func (p *Pass) describeLeftover(item leftover.Item) string {
	if item.Cause == "" {
		return fmt.Sprintf("%s: %s; later passes try again, or remove it by hand", shellWord(item.Path), strings.ReplaceAll(item.Error, "\n", " "))
	}
	culprit := "it"
	if item.Obstacle != item.Path {
		culprit = shellWord(item.Obstacle)
	}
	remedy := item.Cause.Remedy() + " " + shellWord(item.Obstacle)
	// A running system has these filesystems read-only for everybody else.
	if p.Sysroot.Booted != nil && item.Cause != leftover.MountPoint {
		mount := "/sysroot"
		if strings.HasPrefix(item.Obstacle, p.Sysroot.Boot()+"/") {
			mount = "/boot"
		}
		remedy = "unshare -m sh -c " + shellWord("mount -o remount,rw "+mount+"; "+remedy)
	}
	return fmt.Sprintf("%s: %s is %s; run `%s`, and the next pass removes it", shellWord(item.Path), culprit, item.Cause, remedy)
}

// shellWord quotes where a shell needs that, and always gives one line.
func shellWord(text string) string {
	word, err := syntax.Quote(text, syntax.LangBash)
	if err != nil {
		return strconv.Quote(text)
	}
	return word
}
