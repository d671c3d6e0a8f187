package keys

import (
	"bytes"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

func FuzzKeyFile(f *testing.F) {
	entity, err := openpgp.NewEntity("Test", "", "test@example.org", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA})
	if err != nil {
		f.Fatal(err)
	}
	clean := Keyring{Entities: openpgp.EntityList{entity}}.Armoured()
	var plain, mailed Keyring
	if plain.add(clean) != nil || mailed.add([]byte("\ufeffHere it is:\r\n"+strings.ReplaceAll(string(clean), "\n", " \r\n  "))) != nil || !bytes.Equal(plain.Packets, mailed.Packets) {
		f.Fatal("a key that was indented and saved on Windows reads differently")
	}
	f.Add(clean)
	f.Add(plain.Packets)
	f.Add([]byte("# a key\n" + strings.Repeat("A", 43) + "=\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var ring Keyring
		if err := ring.add(data); (err == nil) != (len(ring.Entities) > 0) {
			t.Fatalf("%d keys, and %v", len(ring.Entities), err)
		}
		if set, err := ParseEd25519(string(data)); err == nil && set.Verify(nil, [][]byte{data}) == nil {
			t.Fatal("a key passed for a signature")
		}
	})
}
