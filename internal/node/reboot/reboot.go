// Package reboot restarts the machine, and says at what times it may.
package reboot

import (
	"context"
	"errors"
	"os"
	"strings"
	"time"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/subprocess"
)

// rebootFlag is where tools such as kured, and the login message, look.
const (
	rebootFlag     = "/run/reboot-required"
	rebootFlagText = "*** System restart required: reconcile has a new default generation ***\n"
)

// Flag sets the flag, or takes it back if it is ours.
func Flag(required bool) error {
	switch text, _ := os.ReadFile(rebootFlag); {
	case required && !filetree.Exists(rebootFlag):
		return os.WriteFile(rebootFlag, []byte(rebootFlagText), 0o644)
	case !required && string(text) == rebootFlagText:
		return durable.Remove(rebootFlag)
	}
	return nil
}

// Now asks systemd to restart the machine, and returns at once.
func Now(ctx context.Context) error {
	_, err := subprocess.Systemctl.Run(ctx, "reboot")
	return err
}

// Policy says whether, and when, a node restarts by itself for a new generation.
type Policy struct {
	Enabled bool
	Window  Window
}

// Window is a span of each day in local time, which may run past midnight. The zero Window is all day.
type Window struct{ from, to time.Duration }

// Set reads HH:MM-HH:MM.
func (w *Window) Set(text string) error {
	first, second, _ := strings.Cut(text, "-")
	from, err1 := time.Parse("15:04", first)
	to, err2 := time.Parse("15:04", second)
	if err1 != nil || err2 != nil || from.Equal(to) {
		return errors.New("expected two different times, as in 02:00-04:30")
	}
	*w = Window{sinceMidnight(from), sinceMidnight(to)}
	return nil
}

func sinceMidnight(t time.Time) time.Duration {
	hour, minute, second := t.Clock()
	return time.Duration(hour*3600+minute*60+second) * time.Second
}

// Until returns how long it is until the window opens, or 0 if it is open.
func Until(p Policy, now time.Time) time.Duration {
	const day = 24 * time.Hour
	intoWindow, length := (sinceMidnight(now)-p.Window.from+day)%day, (p.Window.to-p.Window.from+day)%day
	if length == 0 || intoWindow < length {
		return 0
	}
	return day - intoWindow
}

// AllowsNow reports whether the node may restart at this moment.
func (p Policy) AllowsNow() bool { return p.Enabled && Until(p, time.Now()) == 0 }
