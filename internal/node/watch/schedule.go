package watch

import "time"

const (
	// debounce is how long things must be quiet before a pass starts, and maxDebounce how long that is waited for.
	debounce    = 40 * time.Millisecond
	maxDebounce = 5 * time.Second

	// Passes are in a streak while each is set off within streakGap of the last. After freeStreak of
	// them, they are kept apart by a pause that doubles from firstBrake.
	streakGap  = time.Second
	freeStreak = 5
	firstBrake = 250 * time.Millisecond
	// maxBrake bounds that pause for a change that may be somebody else's.
	maxBrake = 5 * time.Second
)

// burst is the changes that have been seen since the last pass began.
type burst struct{ first, last time.Time }

func (b *burst) add(now time.Time) {
	if b.first.IsZero() {
		b.first = now
	}
	b.last = now
}

// schedule says when changes on disk call for a pass. It reads no clock.
type schedule struct {
	interval time.Duration
	inputs   burst // in the manifests' folders
	disk     burst // in sources and in the sysroot
	ended    time.Time
	streak   int
}

// due returns the time of the next pass, or false if no change is waiting.
func (s *schedule) due() (time.Time, bool) {
	all := s.waiting()
	if all.first.IsZero() {
		return time.Time{}, false
	}
	quiet := earlier(all.last.Add(debounce), all.first.Add(maxDebounce))
	if !s.continuesStreak() || s.streak < freeStreak {
		return quiet, true
	}
	// What was changed only while a pass ran may be that pass's own doing, and so go on for ever.
	limit := maxBrake
	if s.inputs.first.IsZero() && s.disk.last.Sub(s.ended) < debounce {
		limit = s.interval
	}
	return later(quiet, s.ended.Add(min(firstBrake<<min(s.streak-freeStreak, 20), limit))), true
}

func (s *schedule) waiting() (all burst) {
	for _, b := range []burst{s.inputs, s.disk} {
		if !b.first.IsZero() && (all.first.IsZero() || b.first.Before(all.first)) {
			all.first = b.first
		}
		all.last = later(all.last, b.last)
	}
	return all
}

func (s *schedule) continuesStreak() bool {
	first := s.waiting().first
	return !first.IsZero() && first.Sub(s.ended) < streakGap
}

// passed takes note of a pass, which has dealt with the waiting changes. One that has applied edited
// manifests was no waste, however many came before it.
func (s *schedule) passed(ended time.Time, appliedEdit bool) {
	if s.continuesStreak() && !appliedEdit {
		s.streak++
	} else {
		s.streak = 0
	}
	s.inputs, s.disk, s.ended = burst{}, burst{}, ended
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
