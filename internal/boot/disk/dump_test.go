package disk

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"pgregory.net/rapid"
)

func diskWith(dir string, content []byte) (Disk, error) {
	d := Disk{Path: filepath.Join(dir, "disk"), Size: int64(len(content))}
	return d, os.WriteFile(d.Path, content, 0o600)
}

func TestDumpComesBack(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	rapid.Check(t, func(t *rapid.T) {
		content := make([]byte, rapid.IntRange(1, 2*maxRun+blockSize).Draw(t, "size"))
		for _, at := range rapid.SliceOf(rapid.IntRange(0, len(content)-1)).Draw(t, "filled") {
			content[at] = 1
		}
		var dump bytes.Buffer
		source, err1 := diskWith(dir, content)
		size, err2 := source.DumpSize(ctx)
		if err := errors.Join(err1, err2, source.Dump(ctx, &dump)); err != nil || size != int64(dump.Len()) {
			t.Fatalf("the dump has %d bytes, not %d: %v", dump.Len(), size, err)
		}
		target, err1 := diskWith(dir, bytes.Repeat([]byte{0xff}, len(content)+100))
		err2 = target.Restore(ctx, &dump)
		restored, err3 := os.ReadFile(target.Path)
		if err := errors.Join(err1, err2, err3); err != nil || !bytes.Equal(restored, append(content, make([]byte, 100)...)) {
			t.Fatalf("the disk differs: %v", err)
		}
	})
}

// No dump makes the disk grow, and only the intact one is taken.
func FuzzRestore(f *testing.F) {
	var intact bytes.Buffer
	source, err := diskWith(f.TempDir(), append(make([]byte, blockSize), "data"...))
	if err := errors.Join(err, source.Dump(f.Context(), &intact)); err != nil {
		f.Fatal(err)
	}
	f.Add(intact.Bytes())
	f.Add(intact.Bytes()[:intact.Len()-1])
	f.Add(bytes.Replace(intact.Bytes(), []byte("data"), []byte("date"), 1))
	f.Fuzz(func(t *testing.T, dump []byte) {
		target, err := diskWith(t.TempDir(), make([]byte, 2*blockSize))
		if err != nil {
			t.Fatal(err)
		}
		if err := target.Restore(t.Context(), bytes.NewReader(dump)); (err == nil) != bytes.HasPrefix(dump, intact.Bytes()) {
			t.Fatalf("restoring gave %v", err)
		}
		if after, err := Open(target.Path); err != nil || after.Size != target.Size {
			t.Fatalf("the disk has %d bytes now: %v", after.Size, err)
		}
	})
}
