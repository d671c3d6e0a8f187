package files

import (
	"fmt"
	"strings"
	"testing"
)

func TestKeepFailed(t *testing.T) {
	entry := func(kind Kind, by Resource, name string, perm uint32) Entry {
		return Entry{Kind: kind, Path: name, Perm: perm, Claims: []Claim{{Resource: by}}}
	}
	key := entry(File, "good", "/etc/k/key", 0o644)
	private := entry(Folder, "bad", "/etc/k", 0o700)
	for name, c := range map[string]struct {
		before, now     []Entry
		closed, waiting string
		want            string
	}{
		"a failed resource keeps what it had": {
			before: []Entry{entry(File, "bad", "/etc/a", 0o600), entry(File, "good", "/etc/b", 0o600)},
			now:    []Entry{entry(File, "bad", "/etc/a", 0o644), entry(File, "good", "/etc/b", 0o644), entry(File, "bad", "/etc/c", 0o644)},
			want:   "/etc/a 600, /etc/b 644",
		},
		"and a private folder that has moved to it": {before: []Entry{entry(Folder, "old", "/etc/k", 0o750)}, now: []Entry{private}, want: "/etc/k 750"},
		"but no file whose place a parent has taken": {
			before: []Entry{entry(File, "good", "/etc/k", 0o644)}, now: []Entry{private, entry(File, "good", "/etc/k/key", 0o600)}, want: "/etc/k/key 600",
		},
		"a new file that waits is left out": {now: []Entry{private, key}, waiting: key.Path},
		"one that was there keeps its entry": {
			before: []Entry{entry(File, "good", key.Path, 0o600)}, now: []Entry{private, key}, waiting: key.Path, want: "/etc/k/key 600",
		},
		"a folder that was closed before the failure stays with its file": {
			before: []Entry{entry(Folder, "bad", "/etc/k", 0o755)}, now: []Entry{private, key}, closed: private.Path, want: "/etc/k 700, /etc/k/key 644",
		},
	} {
		var got []string
		failures := &Failures{[]Resource{"bad"}, map[string]bool{c.closed: true}, map[string]bool{c.waiting: true}}
		for _, e := range (Declaration{Entries: c.now}).KeepFailed(&Declaration{Entries: c.before}, failures).Entries {
			got = append(got, fmt.Sprintf("%s %o", e.Path, e.Perm))
		}
		if got := strings.Join(got, ", "); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
