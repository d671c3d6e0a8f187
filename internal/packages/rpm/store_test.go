package rpm

import (
	"errors"
	"os"
	"testing"
)

func TestStoreIsNotUsedWhereOthersCanChangeIt(t *testing.T) {
	for mode, want := range map[os.FileMode]error{0o755: nil, 0o757: ErrUnsafeStore, 0o777 | os.ModeSticky: ErrUnsafeStore} {
		s := Store{Var: t.TempDir()}
		err := errors.Join(os.Mkdir(s.Var+"/lib", 0o700), os.Chmod(s.Var+"/lib", mode), os.Symlink("/data", s.Var+"/lib/reconcile"))
		if err != nil {
			t.Fatal(err)
		}
		_, err = s.Prepare(DeclaredDir)
		_, statErr := os.Stat(s.Var + "/data/packages/declared")
		if !errors.Is(err, want) || !errors.Is(s.Check(), want) || (statErr == nil) != (want == nil) {
			t.Errorf("with a symlink in a folder of mode %v: %v, %v", mode, err, statErr)
		}
	}
}
