package files

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"reconcile/internal/config/accounts"
	"reconcile/internal/node/records"
	"reconcile/internal/sys/inode"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var claims = []Claim{{"Overlay/a", "here"}}

func TestDeclarationComesBackAsSaved(t *testing.T) {
	saved := Declaration{Lingering: []string{"/var/old"}, Former: []Entry{{Path: "/var/old", Content: Text([]byte("old")), Claims: claims}}, Unknown: []Resource{"Overlay/b"}, Report: "/var/log/report", Entries: []Entry{
		{Path: "/etc/a", Content: Text([]byte("\xff")), Perm: 0o600, Capability: []byte{1}, Owner: accounts.Owner{Group: "app"}, Claims: claims},
		{Path: "/etc/b", Kind: Symlink, Target: "\xfe", Claims: claims, Units: []records.Unit{{Name: "a.service", Restart: true}}},
		{Path: "/var/c", Kind: Folder, KeepPerm: true, Claims: claims},
	}}
	dir := DeclarationDir(t.TempDir())
	must(t, dir.Save(saved, nil))
	loaded, err := dir.Load("here")
	must(t, err)
	if !reflect.DeepEqual(*loaded, saved) || !dir.Holds(saved) {
		t.Errorf("saved %+v, and loaded %+v", saved, *loaded)
	}
	saved.Entries[1].Units = nil
	if dir.Holds(saved) {
		t.Error("a change of units goes unnoticed")
	}
}

func TestLargeContentIsSharedAndOutlivesItsFirstGeneration(t *testing.T) {
	large := bytes.Repeat([]byte("x"), maxInlineSize+1)
	saved := Declaration{Entries: []Entry{{Path: "/var/a", Content: Text(large), Claims: claims}}}
	first, second := DeclarationDir(t.TempDir()), DeclarationDir(t.TempDir())
	must(t, first.Save(saved, nil))
	must(t, second.Save(saved, []DeclarationDir{first}))
	name := saved.Entries[0].Content.sum.String()
	a, _ := os.Stat(first.path(name))
	b, _ := os.Stat(second.path(name))
	if !os.SameFile(a, b) {
		t.Error("the content is stored twice")
	}
	must(t, first.Save(Declaration{}, nil))
	if _, err := os.Stat(first.path(name)); err == nil {
		t.Error("content that is declared no more stays")
	}
	loaded, err := second.Load("")
	must(t, err)
	if got, err := stateOf(loaded.Entries[0]).ReadAll(); !bytes.Equal(got, large) {
		t.Errorf("got %d bytes, and %v", len(got), err)
	}
}

func TestAnOwnSourceIsStoredThoughItHasChanged(t *testing.T) {
	source, now := filepath.Join(t.TempDir(), "db"), bytes.Repeat([]byte("b"), maxInlineSize+1)
	first := bytes.Repeat([]byte("a"), len(now))
	must(t, os.WriteFile(source, first, 0o600))
	info, err := inode.Read(source)
	must(t, err)
	content, err := OnDisk(source, info.ID, bytes.NewReader(first))
	must(t, err)
	must(t, os.WriteFile(source, now, 0o600))
	dir := DeclarationDir(t.TempDir())
	if err := dir.Save(Declaration{Entries: []Entry{{Path: "/var/db", Content: content, Claims: claims}}}, nil); !errors.Is(err, errChanged) {
		t.Errorf("another source that has changed gives %v", err)
	}
	content.IsOwn = true
	must(t, dir.Save(Declaration{Entries: []Entry{{Path: "/var/db", Content: content, Claims: claims}}}, nil))
	loaded, err := dir.Load("")
	must(t, err)
	if got, err := stateOf(loaded.Entries[0]).ReadAll(); err != nil || !bytes.Equal(got, now) {
		t.Errorf("got %d bytes, and %v", len(got), err)
	}
	must(t, os.WriteFile(source+".other", now, 0o600))
	must(t, os.Rename(source+".other", source))
	if err := dir.Save(Declaration{Entries: []Entry{{Path: "/var/db", Content: content, Claims: claims}}}, nil); !errors.Is(err, errChanged) {
		t.Errorf("another file in its place gives %v", err)
	}
}
