package rootfs

import (
	"strings"
	"testing"
)

func FuzzSettings(f *testing.F) {
	f.Add("Bob's \"OS\" $1 `a` \\")
	f.Fuzz(func(t *testing.T, value string) {
		value = strings.ReplaceAll(value, "\n", " ")
		quoted := strings.NewReplacer(`\`, `\\`, `"`, `\"`, `$`, `\$`, "`", "\\`").Replace(value)
		if got := Settings([]byte("\ufeffNAME=\"" + quoted + "\" \r\nID=a")); got["NAME"] != value || got["ID"] != "a" {
			t.Fatalf("%q was read as %q", value, got)
		}
	})
}
