package pull

import (
	"bytes"
	"crypto/ed25519"
	"testing"

	"reconcile/internal/ostree/gvariant"
	"reconcile/internal/ostree/object"
	"reconcile/internal/source/keys"
)

func FuzzSummary(f *testing.F) {
	entry, sum := summaryType.Member(0).Member(0), object.Sum(nil)
	target := gvariant.Tuple(entry.Member(1), gvariant.Uint64BE(1), gvariant.Bytes(sum[:]), gvariant.Dict{}.Encode())
	seed := gvariant.Tuple(summaryType, gvariant.Array(summaryType.Member(0), gvariant.Tuple(entry, gvariant.String("os"), target)), gvariant.Dict{}.Encode()).Data
	if refs, err := parseSummary(seed); err != nil || refs["os"] != sum {
		f.Fatal(refs, err)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		refs, _ := parseSummary(data)
		for name, sum := range refs {
			if !bytes.Contains(data, []byte(name)) || !bytes.Contains(data, sum[:]) {
				t.Fatalf("%s is not in the summary", name)
			}
		}
	})
}

// However its signatures are framed, a commit is not trusted without a good one.
func FuzzSignatures(f *testing.F) {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	remote, data := Remote{Ed25519: keys.Ed25519{private.Public().(ed25519.PublicKey)}}, []byte("commit")
	signature := ed25519.Sign(private, data)
	seed := gvariant.Dict{"ostree.sign.ed25519": gvariant.Array(gvariant.MustType("aay"), gvariant.Bytes(signature))}.Encode().Data
	if err := remote.Verify(Signed{data: data, signatures: seed}, ""); err != nil {
		f.Fatal(err)
	}
	f.Add(seed)
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, signatures []byte) {
		if remote.Verify(Signed{data: data, signatures: signatures}, "") == nil && !bytes.Contains(signatures, signature) {
			t.Fatal("it was trusted")
		}
	})
}
