package pass

import (
	"path/filepath"
	"testing"
	"time"

	"reconcile/internal/node/records"
	"reconcile/internal/sys/leftover"
)

func TestLeftoverOfUnknownCauseIsTriedAtGrowingPauses(t *testing.T) {
	since, dir := time.Unix(1700000000, 0), t.TempDir()
	for name, c := range map[string]struct {
		obstacle   string
		tried, now time.Duration
		due        bool
	}{
		"the next pass tries at once":    {dir, 0, time.Millisecond, true},
		"within the pause":               {dir, time.Minute, 119 * time.Second, false},
		"after the pause":                {dir, time.Minute, 2 * time.Minute, true},
		"the pause is an hour at most":   {dir, 48 * time.Hour, 49 * time.Hour, true},
		"the clock was set back":         {dir, time.Hour, time.Minute, true},
		"it has been removed since then": {filepath.Join(dir, "gone"), time.Hour, time.Hour, true},
	} {
		l := records.Leftover{Item: leftover.Item{Obstacle: c.obstacle}, Since: since, Tried: since.Add(c.tried)}
		if got := isDue(l, since.Add(c.now)); got != c.due {
			t.Errorf("%s: due is %v", name, got)
		}
	}
}
