package pass

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"reconcile/internal/node/reboot"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/policy"
)

// uptime goes by the file that the initramfs makes in /run, once in each boot.
func uptime(s *sysroot.Sysroot, store records.Store) policy.Uptime {
	var started, switched unix.Statx_t
	// What cannot be read stays zero, which errs on the side of not rebooting.
	_ = unix.Statx(unix.AT_FDCWD, "/run/ostree-booted", 0, unix.STATX_INO|unix.STATX_BTIME|unix.STATX_MTIME, &started)
	_ = unix.Statx(unix.AT_FDCWD, filepath.Join(s.Boot(), "loader"), unix.AT_SYMLINK_NOFOLLOW, unix.STATX_MTIME, &switched)
	kernel, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if started.Mask&unix.STATX_BTIME == 0 {
		started.Btime = unix.StatxTimestamp{}
	}
	at := func(t unix.StatxTimestamp) time.Time { return time.Unix(t.Sec, int64(t.Nsec)) }
	return policy.Uptime{
		Stamp:       object.Sum(fmt.Appendln(kernel, s.Booted.ID(), started.Ino, started.Btime)).Short(),
		Known:       store.Generation(s.Booted.ID()).Exists() || store.History(s.Booted.ID()).Exists(),
		MenuIsNewer: at(switched.Mtime).After(at(cmp.Or(started.Btime, started.Mtime))),
	}
}

// ObserveBoot finds out whether a person chose the running generation at the boot menu.
func ObserveBoot(s *sysroot.Sysroot, store records.Store) policy.Boot {
	if s.Booted == nil {
		return policy.Boot{}
	}
	known, _ := store.Boot().Load() // a damaged one is replaced
	return known.Observe(uptime(s, store), Name(s.Booted), Name(s.Default()))
}

// saveBoot writes only what is news.
func (p *Pass) saveBoot(ctx context.Context, boot policy.Boot) {
	p.boot = boot
	if known, _ := p.Records.Boot().Load(); known != boot && p.Sysroot.Booted != nil {
		p.Do(ctx, Task{Resource: SysrootID, Run: func() error { return p.Records.Boot().Save(boot) }})
	}
}

// Carrying is how far a pass has got with giving the default the edits of the running /etc.
type Carrying int

// The states of carrying.
const (
	NotTried Carrying = iota
	InStep
	OutOfStep
)

// NoteCarrying keeps the outcome of carrying for `status`, and for the passes that carry nothing.
func NoteCarrying(ctx context.Context, p *Pass) {
	boot := p.boot
	boot.OutOfStep = p.Carrying == OutOfStep && boot.Stamp != ""
	p.saveBoot(ctx, boot)
}

// NoteTrust keeps whether the commit of the waiting default is still trusted, as NoteCarrying does.
func NoteTrust(ctx context.Context, p *Pass, isTrusted bool) {
	boot := p.boot
	boot.Distrusted = !isTrusted && boot.Stamp != ""
	p.saveBoot(ctx, boot)
}

// decideReboot also sets the flag on which other tools reboot, so a refusal holds for them too.
func (p *Pass) decideReboot() policy.Reboot {
	s := p.Sysroot
	if s.Booted == nil {
		return policy.Reboot{}
	}
	next := s.Default()
	if p.Menu != nil {
		next = p.Menu[0]
	}
	machine := SurveyOf(p).Machine
	machine.Distrusted = p.boot.Distrusted && next == s.Default()
	machine.Held = Held(p) != "" && !slices.ContainsFunc(p.Active(), func(l *Line) bool { return l.Target == next })
	decision := machine.Reboot(Name(next), p.Carrying != OutOfStep && !p.boot.OutOfStep)
	wanted := decision.Required && decision.Refused == ""
	if p.Apply && (!wanted || p.Carrying == InStep) {
		if err := reboot.Flag(wanted); err != nil {
			p.Fail(SysrootID, err)
		}
	}
	return decision
}

// Held returns why a rollback keeps what is declared from being applied, or "". A pass that cannot
// tell, for want of manifests or because it has failed, goes by the last that could.
func Held(p *Pass) string {
	known := p.Desired.Resources != nil
	for _, line := range p.Lines {
		if line.Rejected != "" {
			return line.Rejected
		}
		known = known && !line.Stopped
	}
	if known {
		return ""
	}
	reason, _ := p.Records.Held().Load() // a damaged one is replaced by the next pass that can tell
	return reason
}
