package ownership

import (
	"errors"
	"strings"
	"testing"

	"reconcile/api/textfile"
	v1 "reconcile/api/v1"
)

// Every line gives an owner or an error: none is passed over.
func FuzzParse(f *testing.F) {
	f.Add("# c\n app:app\t/etc/a b \n:5 /x\nbad\napp ../x\n")
	f.Fuzz(func(t *testing.T, text string) {
		answers := 0
		err := parse("own", text, func(_ string, owner v1.Owner) {
			if answers++; !strings.Contains(text, owner.Path) || !strings.HasPrefix(owner.Path, "/") && !strings.Contains(owner.Path, "<[") {
				t.Fatalf("%q gave %q", text, owner)
			}
		})
		if lines := textfile.Lines(text, "#"); answers+strings.Count(errors.Join(err, errors.New("")).Error(), "own:") != len(lines) {
			t.Fatalf("%d lines gave %d owners and %v", len(lines), answers, err)
		}
	})
}
