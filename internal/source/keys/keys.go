// Package keys reads public keys from files, and checks detached signatures with them.
package keys

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"reconcile/api/textfile"
)

// Keyring is a set of OpenPGP public keys.
type Keyring struct {
	Entities openpgp.EntityList
	Packets  []byte // the keys as a binary keyring
}

// ReadKeyring reads files of OpenPGP public keys, armoured or binary.
func ReadKeyring[P ~string](paths []P) (Keyring, error) {
	var ring Keyring
	for _, path := range paths {
		if err := ring.AddFile(string(path)); err != nil {
			return Keyring{}, err
		}
	}
	return ring, nil
}

// AddFile adds the keys in a file.
func (k *Keyring) AddFile(path string) error {
	data, err := textfile.ReadBytes(path)
	if err != nil {
		return err
	}
	if err := k.add(data); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

func (k *Keyring) add(data []byte) error {
	const begin = "-----BEGIN PGP "
	if text, err := textfile.Decode(data); err == nil {
		var clean strings.Builder
		for line := range strings.Lines(text) {
			clean.WriteString(strings.TrimSpace(line) + "\n")
		}
		data = nil
		for _, rest := range strings.Split(clean.String(), begin)[1:] {
			block, err := armor.Decode(strings.NewReader(begin + rest))
			if err != nil {
				return fmt.Errorf("the key's armour is damaged: %w", err)
			}
			packets, err := io.ReadAll(block.Body)
			if err != nil {
				return fmt.Errorf("the key's armour is damaged: %w", err)
			}
			data = append(data, packets...)
		}
	}
	entities, err := openpgp.ReadKeyRing(bytes.NewReader(data))
	if err != nil || len(entities) == 0 {
		return errors.Join(errors.New("it holds no OpenPGP public key; make one with `gpg --export --armor KEY`"), err)
	}
	if slices.ContainsFunc(entities, func(e *openpgp.Entity) bool { return e.PrivateKey != nil }) {
		return errors.New("it holds a secret key; give the public one, from `gpg --export --armor KEY`")
	}
	k.Entities, k.Packets = append(k.Entities, entities...), append(k.Packets, data...)
	return nil
}

// Armoured returns the keys as text.
func (k Keyring) Armoured() []byte {
	var out bytes.Buffer
	// rpm takes only the first key of a block, so each gets its own.
	for _, entity := range k.Entities {
		encoder, _ := armor.Encode(&out, openpgp.PublicKeyType, nil) // writing to memory cannot fail
		_ = entity.Serialize(encoder)
		encoder.Close()
		out.WriteByte('\n')
	}
	return out.Bytes()
}

// IsRevoked reports whether any copy of the signer's key in the ring is revoked.
func (k Keyring) IsRevoked(keyID uint64) bool {
	return slices.ContainsFunc(k.Entities.KeysById(keyID), func(key openpgp.Key) bool {
		return key.Entity.Revoked(time.Now()) || key.Revoked(time.Now())
	})
}

// Verify checks that one of the signatures is a valid one of data by a key of the ring.
func (k Keyring) Verify(data []byte, signatures [][]byte) error {
	if len(signatures) == 0 {
		return errors.New("it has no GPG signature")
	}
	var problems []string
	for _, signature := range signatures {
		parsed, _ := packet.Read(bytes.NewReader(signature))
		sig, isSignature := parsed.(*packet.Signature)
		if !isSignature || sig.IssuerKeyId == nil {
			problems = append(problems, "a GPG signature is damaged")
			continue
		}
		// A node whose clock is behind, as it may be just after booting, must not take a signature for one from the future.
		now := func() time.Time { return slices.MaxFunc([]time.Time{time.Now(), sig.CreationTime}, time.Time.Compare) }
		_, err := openpgp.CheckDetachedSignature(k.Entities, bytes.NewReader(data), bytes.NewReader(signature), &packet.Config{Time: now})
		var why string
		switch {
		case k.IsRevoked(*sig.IssuerKeyId) || errors.Is(err, pgperrors.ErrKeyRevoked):
			why = "which is revoked"
		case err == nil:
			return nil
		case errors.Is(err, pgperrors.ErrUnknownIssuer):
			why = "which is not among the trusted keys"
		case errors.Is(err, pgperrors.ErrKeyExpired):
			why = "which has expired"
		case errors.Is(err, pgperrors.ErrSignatureExpired):
			why = "but the signature has expired"
		default:
			why = "but the signature is not valid: " + err.Error()
		}
		problems = append(problems, fmt.Sprintf("its GPG signature is by the key %016X, %s", *sig.IssuerKeyId, why))
	}
	return errors.New(strings.Join(problems, "; "))
}

// Ed25519 is a set of ed25519 public keys.
type Ed25519 []ed25519.PublicKey

// ParseEd25519 reads keys in base64, one a line. An error starts with the line's number.
func ParseEd25519(text string) (Ed25519, error) {
	var set Ed25519
	for _, line := range textfile.Lines(text, "#") {
		key, err := base64.StdEncoding.DecodeString(line.Text)
		if err != nil || len(key) != ed25519.PublicKeySize {
			return nil, fmt.Errorf("%d: expected an ed25519 public key: 32 bytes in base64", line.Number)
		}
		set = append(set, key)
	}
	if len(set) == 0 {
		return nil, errors.New("1: there is no key")
	}
	return set, nil
}

// String returns the keys as ParseEd25519 reads them.
func (set Ed25519) String() string {
	var text strings.Builder
	for _, key := range set {
		text.WriteString(base64.StdEncoding.EncodeToString(key) + "\n")
	}
	return text.String()
}

// Verify checks that one of the signatures is a valid one of data by a key of the set.
func (set Ed25519) Verify(data []byte, signatures [][]byte) error {
	if len(signatures) == 0 {
		return errors.New("it has no ed25519 signature")
	}
	for _, signature := range signatures {
		if slices.ContainsFunc(set, func(key ed25519.PublicKey) bool { return ed25519.Verify(key, data, signature) }) {
			return nil
		}
	}
	return errors.New("its ed25519 signature is not by one of the trusted keys")
}
