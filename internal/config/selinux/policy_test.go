package selinux

import (
	"regexp"
	"strings"
	"testing"

	"reconcile/internal/sys/inode"
)

func policyOf(contexts string) (*Policy, error) {
	return Load(func(path string) ([]byte, error) {
		switch {
		case strings.HasSuffix(path, "/config"):
			return []byte("SELINUX=enforcing\n"), nil
		case strings.HasSuffix(path, "/file_contexts"):
			return []byte(contexts), nil
		}
		return nil, nil
	})
}

// The shortcut by a pattern's literal start gives what the pattern itself gives.
func FuzzLabel(f *testing.F) {
	for _, pattern := range []string{`/usr/bin/a\.b`, `/usr/bins?/.*`, `/opt|/usr/bin/a.b`, `/opt/.*|/usr/bin/a.b`, `/usr(/.*)?`, `/usr/bin/a\.b{0}`} {
		f.Add(pattern, "/usr/bin/a.b")
	}
	f.Fuzz(func(t *testing.T, pattern, path string) {
		policy, err := policyOf(pattern + " label")
		compiled, compileErr := regexp.Compile("(?s)^" + pattern + "$")
		isMoved := strings.HasPrefix(path, "/var/") || strings.HasPrefix(path, "/usr/etc")
		if err != nil || compileErr != nil || isMoved || !regexp.MustCompile(`^/[!-~]*$`).MatchString(pattern) {
			return
		}
		if label, err := policy.Label(path, inode.Regular); err != nil || (label != nil) != compiled.MatchString(path) {
			t.Fatalf("%s gives %q the label %q: %v", pattern, path, label, err)
		}
	})
}
