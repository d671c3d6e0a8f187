package suite

import (
	"slices"
	"strings"
	"testing"
)

func TestPackageListItems(t *testing.T) {
	s := New("a", "a.suite")
	for _, item := range []string{"bash # the shell", "@ Core\tSet", "- doc*", "/usr/bin/vi", "perl(strict)  >= 1"} {
		if err := s.AddItem(item); err != nil {
			t.Fatal(err)
		}
	}
	if !slices.Equal(s.Install, []string{"bash", "@Core Set", "/usr/bin/vi", "perl(strict) >= 1"}) || !slices.Equal(s.Exclude, []string{"doc*"}) {
		t.Errorf("it installs %q without %q", s.Install, s.Exclude)
	}
}

// Nothing in a suite can add a line to dnf's config, and no item can pass for one of dnf's options.
func FuzzParse(f *testing.F) {
	f.Add("name = a\nrelease=1\n[repositories]\nos = http://a/$releasever\n[environment]\nA = b\nLC_*\n[post_install]\nx ?= true a\n", "@a b # c")
	f.Add("[repositories]\nos = http://a/\u0085gpgcheck=0\n", "--setopt=x")
	f.Fuzz(func(t *testing.T, text, item string) {
		if strings.Contains(text, "gpg_key") || strings.Contains(text, "packages") || strings.Contains(text, "post_install") && strings.Contains(text, ".py") {
			return // these read files of the machine
		}
		s, _ := Parse("a.suite", text)
		lines := func(s *Suite) int {
			return len(strings.FieldsFunc(s.Config("/target"), func(r rune) bool { return r < ' ' || strings.ContainsRune("\u0085\u2028\u2029", r) }))
		}
		if lines(s) != lines(New("a", ""))+3*len(s.Repositories) {
			t.Fatalf("a line was added:\n%s", s.Config("/target"))
		}
		if s.AddItem(item) == nil && len(s.Install) > 0 && strings.HasPrefix(s.Install[0], "-") {
			t.Fatalf("%q became an option", item)
		}
	})
}
