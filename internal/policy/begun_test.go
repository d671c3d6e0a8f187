package policy

import (
	"encoding/json"
	"maps"
	"slices"
	"testing"

	"reconcile/internal/ostree/object"
)

func TestWritten(t *testing.T) {
	one, two := object.Sum([]byte("1")), object.Sum([]byte("2"))
	own := Edits{"/etc/a": one, "/etc/d/f": one, "/etc/other": one}
	for name, c := range map[string]struct {
		truth        ID
		earlier, now Edits
		want         []string
	}{
		"nothing yet":        {truth: "t", now: own},
		"changed and added":  {truth: "t", now: own.With(Edits{"/etc/a": two, "/etc/b": one}), want: []string{"/etc/a", "/etc/b"}},
		"below a path":       {truth: "t", now: Edits{"/etc/a": one, "/etc/d/g": one}, want: []string{"/etc/d/f", "/etc/d/g"}},
		"by someone else":    {truth: "t", now: own.With(Edits{"/etc/other": two, "/etc/new": one})},
		"from another truth": {truth: "u", now: own.With(Edits{"/etc/a": two})},
		"cut short twice":    {truth: "t", now: own, earlier: Edits{"/etc/other": Unsettled}, want: []string{"/etc/other"}},
	} {
		var stored Begun
		text, err := json.Marshal(Begin("t", []string{"/etc/a", "/etc/b", "/etc/d"}, own, c.earlier))
		if err == nil {
			err = json.Unmarshal(text, &stored)
		}
		if got := slices.Sorted(maps.Keys(stored.Written(c.truth, c.now))); err != nil || !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v (%v), want %v", name, got, err, c.want)
		}
	}
}
