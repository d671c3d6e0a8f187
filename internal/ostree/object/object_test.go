package object

import (
	"bytes"
	"encoding/binary"
	"reflect"
	"strings"
	"testing"
	"time"

	"reconcile/internal/ostree/gvariant"
	"reconcile/internal/sys/inode"
)

func TestTreesThatWouldEscapeAreRefused(t *testing.T) {
	for why, listing := range map[string]DirTree{
		"lead out":                 {Files: []FileEntry{{Name: ".."}}},
		"would lead out":           {Dirs: []DirEntry{{Name: "a/b"}}},
		"repeated":                 {Files: []FileEntry{{Name: "a"}, {Name: "a"}}},
		"out of order":             {Files: []FileEntry{{Name: "b"}, {Name: "a"}}},
		"both a file and a folder": {Files: []FileEntry{{Name: "a"}}, Dirs: []DirEntry{{Name: "a"}}},
	} {
		if _, err := DecodeDirTree(listing.Encode()); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("%v gave %v, not %q", listing, err, why)
		}
	}
}

// fuzzCodec checks that whatever decodes is the same after it is encoded and decoded again.
func fuzzCodec[T any](f *testing.F, seed T, encode func(T) []byte, decode func([]byte) (T, error)) {
	if decoded, err := decode(encode(seed)); err != nil || !reflect.DeepEqual(decoded, seed) {
		f.Fatalf("%v came back as %v: %v", seed, decoded, err)
	}
	f.Add(encode(seed))
	f.Fuzz(func(t *testing.T, data []byte) {
		first, err := decode(data)
		if err != nil {
			return
		}
		if second, err := decode(encode(first)); err != nil || !bytes.Equal(encode(first), encode(second)) {
			t.Fatalf("%v came back as %v: %v", first, second, err)
		}
	})
}

func FuzzCommit(f *testing.F) {
	seed := Commit{Metadata: gvariant.Dict{"version": gvariant.String("1")}, Parent: Checksum{1}, Subject: "s", Body: "b", Time: time.Unix(9, 0).UTC(), Root: Dir{Checksum{2}, Checksum{3}}}
	fuzzCodec(f, seed, Commit.Encode, DecodeCommit)
}

func FuzzDirTree(f *testing.F) {
	seed := DirTree{Files: []FileEntry{{"a", Checksum{1}}, {"c", Checksum{2}}}, Dirs: []DirEntry{{"b", Dir{Checksum{3}, Checksum{4}}}}}
	fuzzCodec(f, seed, DirTree.Encode, DecodeDirTree)
}

var someXattrs = inode.Xattrs{{Name: "user.a", Value: []byte("b")}}

func FuzzDirMeta(f *testing.F) {
	fuzzCodec(f, inode.Meta{UID: 1, GID: 2, Mode: inode.Directory | 0o2755, Xattrs: someXattrs}, EncodeMeta, DecodeDirMeta)
}

func FuzzArchiveHeader(f *testing.F) {
	encode := func(h Header) []byte {
		number := gvariant.Uint32BE
		data := gvariant.Tuple(archiveHeaderType, gvariant.Uint64BE(uint64(h.Size)), number(h.UID), number(h.GID), number(uint32(h.Mode)), number(0),
			gvariant.String(h.Target), encodeXattrs(h.Xattrs)).Data
		return append(binary.BigEndian.AppendUint64(nil, uint64(len(data))<<32), data...)
	}
	seed := Header{Meta: inode.Meta{UID: 1, Mode: inode.Regular | 0o4755, Xattrs: someXattrs}, Size: 5}
	fuzzCodec(f, seed, encode, func(data []byte) (Header, error) { return ReadArchiveHeader(bytes.NewReader(data)) })
}
