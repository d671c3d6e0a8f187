package object

import (
	"encoding/binary"
	"errors"
	"time"

	"reconcile/internal/ostree/gvariant"
)

var commitType = gvariant.MustType("(a{sv}aya(say)sstayay)")

// MaxMetadataSize bounds a commit, dirtree or dirmeta object. It is libostree's limit too.
const MaxMetadataSize = 128 << 20

// Commit is a commit object.
type Commit struct {
	Metadata      gvariant.Dict
	Parent        Checksum
	Subject, Body string
	Time          time.Time
	Root          Dir
}

// Version returns the version that the commit's maker gave it, if any.
func (c Commit) Version() string { return c.Metadata.Text("version") }

// Encode returns the commit object.
func (c Commit) Encode() []byte {
	var parent []byte
	if !c.Parent.IsZero() {
		parent = c.Parent[:]
	}
	return gvariant.Tuple(commitType,
		c.Metadata.Encode(), gvariant.Bytes(parent), gvariant.Array(commitType.Member(2)),
		gvariant.String(c.Subject), gvariant.String(c.Body), gvariant.Uint64BE(uint64(c.Time.Unix())),
		gvariant.Bytes(c.Root.Tree[:]), gvariant.Bytes(c.Root.Meta[:])).Data
}

// DecodeCommit reads a commit object.
func DecodeCommit(data []byte) (Commit, error) {
	fields, err := gvariant.Value{Type: commitType, Data: data}.Fields()
	if err != nil {
		return Commit{}, err
	}
	c := Commit{Time: time.Unix(int64(binary.BigEndian.Uint64(fields[5].Data)), 0).UTC()}
	var errs [6]error
	c.Metadata, errs[0] = fields[0].Dict()
	if len(fields[1].Data) > 0 {
		c.Parent, errs[1] = decodeChecksum(fields[1])
	}
	c.Subject, errs[2] = fields[3].Text()
	c.Body, errs[3] = fields[4].Text()
	c.Root.Tree, errs[4] = decodeChecksum(fields[6])
	c.Root.Meta, errs[5] = decodeChecksum(fields[7])
	return c, errors.Join(errs[:]...)
}
