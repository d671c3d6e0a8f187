package main

import (
	"os"
	"testing"
)

func TestGeneratedFilesAreCurrent(t *testing.T) {
	t.Chdir("..")
	outputs, err := generate()
	if err != nil || len(outputs) == 0 {
		t.Fatal(err)
	}
	for path, want := range outputs {
		if got, err := os.ReadFile(path); string(got) != want {
			t.Errorf("%s is stale; run `make generate` (%v)", path, err)
		}
	}
}
