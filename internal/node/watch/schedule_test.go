package watch

import (
	"testing"
	"time"
)

func TestPassesInAnHour(t *testing.T) {
	start := time.Unix(1700000000, 0)
	for name, c := range map[string]struct {
		after       time.Duration // the end of each pass, at which the next change comes
		inputs      bool
		appliedEdit bool
		least, most int
	}{
		"each pass sets off the next":      {after: 0, least: 15, most: 20},
		"a program undoes each repair":     {after: 100 * time.Millisecond, least: 715, most: 735},
		"a log grows beside the manifests": {after: 0, inputs: true, least: 715, most: 735},
		"the manifests are edited":         {after: 60 * time.Millisecond, inputs: true, appliedEdit: true, least: 36000, most: 36000},
		"drift now and then":               {after: 1960 * time.Millisecond, least: 1800, most: 1800},
	} {
		s, passes := schedule{interval: time.Hour, ended: start}, 0
		for {
			if c.inputs {
				s.inputs.add(s.ended.Add(c.after))
			} else {
				s.disk.add(s.ended.Add(c.after))
			}
			due, _ := s.due()
			if due.Sub(start) > time.Hour {
				break
			}
			s.passed(due, c.appliedEdit)
			passes++
		}
		if passes < c.least || passes > c.most {
			t.Errorf("%s: %d passes", name, passes)
		}
	}
}

func TestAChangeEndsALongPause(t *testing.T) {
	start := time.Unix(1700000000, 0)
	s := schedule{interval: time.Hour, ended: start, streak: 100}
	s.disk.add(start)
	if due, _ := s.due(); due.Sub(start) != time.Hour {
		t.Errorf("the pass's own change is looked at after %s", due.Sub(start))
	}
	s.disk.add(start.Add(time.Minute))
	if due, _ := s.due(); due.Sub(start) > time.Minute+debounce {
		t.Errorf("a change after a minute is looked at after %s", due.Sub(start))
	}
}
