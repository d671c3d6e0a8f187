// Package object encodes and decodes the objects of an OSTree repository, and names them.
package object

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
)

// Checksum is the SHA-256 that names an object. The zero Checksum stands for none.
type Checksum [sha256.Size]byte

// Sum returns the name of a metadata object.
func Sum(data []byte) Checksum { return sha256.Sum256(data) }

// ParseChecksum reads 64 lower-case hexadecimal digits.
func ParseChecksum(s string) (Checksum, error) {
	var c Checksum
	if len(s) == 2*len(c) && s == strings.ToLower(s) {
		if _, err := hex.Decode(c[:], []byte(s)); err == nil {
			return c, nil
		}
	}
	return Checksum{}, fmt.Errorf("%.70q is not a checksum of 64 hexadecimal digits", s)
}

func (c Checksum) String() string { return hex.EncodeToString(c[:]) }

// Short returns enough digits for a person to tell checksums apart.
func (c Checksum) Short() string { return hex.EncodeToString(c[:6]) }

// IsZero reports whether c stands for no object.
func (c Checksum) IsZero() bool { return c == Checksum{} }

// MarshalText writes the digits, or nothing for the zero Checksum.
func (c Checksum) MarshalText() ([]byte, error) {
	if c.IsZero() {
		return nil, nil
	}
	return []byte(c.String()), nil
}

// UnmarshalText reads what MarshalText wrote.
func (c *Checksum) UnmarshalText(text []byte) (err error) {
	if *c = (Checksum{}); len(text) > 0 {
		*c, err = ParseChecksum(string(text))
	}
	return err
}

// Kind is the type of an object.
type Kind uint8

// The kinds of object that are read or written here.
const (
	KindFile Kind = iota
	KindDirTree
	KindDirMeta
	KindCommit
	KindCommitMeta // a commit's signatures, named after the commit
)

var extensions = [...]string{"file", "dirtree", "dirmeta", "commit", "commitmeta"}

func (k Kind) String() string { return extensions[k] }

// ID identifies an object.
type ID struct {
	Sum  Checksum
	Kind Kind
}

func (id ID) String() string { return id.Sum.String() + "." + id.Kind.String() }

// Path is the object's place below objects/.
func (id ID) Path() string {
	path := make([]byte, 0, 80)
	path = append(hex.AppendEncode(path, id.Sum[:1]), '/')
	path = append(hex.AppendEncode(path, id.Sum[1:]), '.')
	return string(append(path, id.Kind.String()...))
}

// ParseID reads the form that String writes. It is false for any other name.
func ParseID(name string) (ID, bool) {
	digits, extension, _ := strings.Cut(name, ".")
	sum, err := ParseChecksum(digits)
	for kind, known := range extensions {
		if extension == known {
			return ID{sum, Kind(kind)}, err == nil
		}
	}
	return ID{}, false
}
