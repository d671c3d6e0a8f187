package gitsource

import (
	"os/exec"
	"strings"
	"testing"
)

// git itself is the judge. `submodule init` only writes the URL down, and asks no server.
func TestRelativeURLsAreReadAsGitDoes(t *testing.T) {
	const script = `git init -q; git config remote.origin.url "$1"
		git config -f .gitmodules submodule.s.path s; git config -f .gitmodules submodule.s.url "$2"
		git update-index --add --cacheinfo 160000,1111111111111111111111111111111111111111,s
		git submodule -q init; git config submodule.s.url`
	for _, parent := range []string{"https://u:p@localhost:1/team/fleet.git", "ssh://localhost/team/fleet/", "git@localhost:team/fleet.git", "git@localhost:/srv/team/fleet", "file:///srv/git/fleet", "/srv/git/fleet"} {
		for _, url := range []string{"../common.git", "../../other/common", "./inside", "https://localhost/absolute"} {
			cmd := exec.Command("sh", "-ec", script, "sh", parent, url)
			cmd.Dir = t.TempDir()
			want, err := cmd.Output()
			if got := resolveURL(parent, url); err != nil || got != strings.TrimSpace(string(want)) {
				t.Errorf("%s from %s is %s, and for git %s (%v)", url, parent, got, want, err)
			}
		}
	}
}
