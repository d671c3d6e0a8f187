package files

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestKeep(t *testing.T) {
	declaring := func(perm uint32, names ...string) (d Declaration) {
		for _, name := range names {
			d.Entries = append(d.Entries, Entry{Path: name, Perm: perm})
		}
		return d
	}
	before, now := declaring(0o600, "/etc/both", "/etc/old", "/var/both"), declaring(0o644, "/etc/both", "/etc/new", "/var/both")
	for name, c := range map[string]struct {
		left Left
		want string
	}{
		"what was applied is stored":           {Left{}, "/etc/both 644, /etc/new 644, /var/both 644"},
		"a path that was left keeps its entry": {Left{paths: map[string]bool{"/etc/both": true, "/etc/old": true}}, "/etc/both 600, /etc/new 644, /etc/old 600, /var/both 644"},
		"a new one gets none":                  {Left{paths: map[string]bool{"/etc/new": true}}, "/etc/both 644, /var/both 644"},
		"nor does one that became a parent":    {Left{paths: map[string]bool{"/etc/both": false}}, "/etc/new 644, /var/both 644"},
		"a whole folder can be left":           {Left{Folder: "/var"}, "/etc/both 644, /etc/new 644, /var/both 600"},
	} {
		var got []string
		for _, e := range now.Keep(&before, &c.left, nil).Entries {
			got = append(got, fmt.Sprintf("%s %o", e.Path, e.Perm))
		}
		if got := strings.Join(got, ", "); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestResourcesStayUnknownUntilTheyAreApplied(t *testing.T) {
	first := Declaration{}.Keep(nil, &Left{Gone: []Resource{"gone"}}, []Resource{"a", "b"})
	second := Declaration{}.Keep(&first, &Left{}, []Resource{"b", "c"})
	if !slices.Equal(first.Unknown, []Resource{"a", "b", "gone"}) || !slices.Equal(second.Unknown, []Resource{"b"}) {
		t.Errorf("got %v, and then %v", first.Unknown, second.Unknown)
	}
}
