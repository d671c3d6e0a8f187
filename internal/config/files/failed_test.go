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
		before, now []Entry
		want        string
	}{
		"a failed resource keeps what it had": {
			[]Entry{entry(File, "bad", "/etc/a", 0o600), entry(File, "good", "/etc/b", 0o600)},
			[]Entry{entry(File, "bad", "/etc/a", 0o644), entry(File, "good", "/etc/b", 0o644), entry(File, "bad", "/etc/c", 0o644)},
			"/etc/a 600, /etc/b 644",
		},
		"a path that has moved to it too": {[]Entry{entry(Folder, "old", "/etc/k", 0o700)}, []Entry{private}, "/etc/k 700"},
		"a file waits for a new folder":   {nil, []Entry{private, key}, "/etc/k 700 awaited, /etc/k/key 644"},
		"and for one that is to be closed further": {
			[]Entry{entry(Folder, "bad", "/etc/k", 0o750)}, []Entry{private, key}, "/etc/k 700 awaited, /etc/k/key 644",
		},
		"but not for one that is as before": {[]Entry{private}, []Entry{private, key}, "/etc/k 700, /etc/k/key 644"},
		"a private file needs no folder":    {nil, []Entry{private, entry(File, "good", "/etc/k/key", 0o600)}, "/etc/k/key 600"},
	} {
		var got []string
		for _, e := range (Declaration{Entries: c.now}).KeepFailed(&Declaration{Entries: c.before}, []Resource{"bad"}).Entries {
			text := fmt.Sprintf("%s %o", e.Path, e.Perm)
			if e.Awaited {
				text += " awaited"
			}
			got = append(got, text)
		}
		if got := strings.Join(got, ", "); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
