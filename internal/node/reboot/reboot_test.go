package reboot

import (
	"testing"
	"time"
)

func TestRebootWindow(t *testing.T) {
	for _, c := range []struct {
		window, now string
		wait        time.Duration
	}{
		{"02:00-04:30", "02:00", 0}, {"02:00-04:30", "04:29", 0}, {"02:00-04:30", "01:30", 30 * time.Minute}, {"02:00-04:30", "04:30", 21*time.Hour + 30*time.Minute},
		{"23:00-01:00", "00:30", 0}, {"23:00-01:00", "23:30", 0}, {"23:00-01:00", "12:00", 11 * time.Hour},
	} {
		var policy Policy
		now, _ := time.Parse("15:04", c.now)
		if err := policy.Window.Set(c.window); err != nil || Until(policy, now) != c.wait {
			t.Errorf("%+v gave %s: %v", c, Until(policy, now), err)
		}
	}
	for _, text := range []string{"", "02:00", "2-4", "02:00-02:00", "02:00-25:00"} {
		if new(Window).Set(text) == nil {
			t.Errorf("%q was taken for a window", text)
		}
	}
}
