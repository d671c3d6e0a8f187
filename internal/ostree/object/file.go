package object

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"
	"math"
	"strings"

	"reconcile/internal/ostree/gvariant"
	"reconcile/internal/sys/inode"
)

var (
	metaType          = gvariant.MustType("(uuua(ayay))")
	headerType        = gvariant.MustType("(uuuusa(ayay))")
	archiveHeaderType = gvariant.MustType("(tuuuusa(ayay))")
	xattrsType        = metaType.Member(3)
)

// maxHeaderSize is far above what the attributes of one file can come to on Linux.
const maxHeaderSize = 4 << 20

// Header is all of a file or symlink but its content.
type Header struct {
	inode.Meta
	Target string // of a symlink
	Size   int64  // of a regular file; it is not part of the checksum
}

// NewHash returns a hash that, given the file's content, yields the file's checksum.
func (h Header) NewHash() hash.Hash {
	encoded := gvariant.Tuple(headerType,
		gvariant.Uint32BE(h.UID), gvariant.Uint32BE(h.GID), gvariant.Uint32BE(uint32(h.Mode)), gvariant.Uint32BE(0),
		gvariant.String(h.Target), encodeXattrs(h.Xattrs)).Data
	var prefix [8]byte
	binary.BigEndian.PutUint32(prefix[:], uint32(len(encoded)))
	sum := sha256.New()
	sum.Write(prefix[:])
	sum.Write(encoded)
	return sum
}

// SumOf finishes a hash from NewHash.
func SumOf(h hash.Hash) Checksum { return Checksum(h.Sum(nil)) }

// ReadArchiveHeader reads the start of a .filez object. For a regular file, raw DEFLATE follows.
func ReadArchiveHeader(r io.Reader) (Header, error) {
	var prefix [8]byte
	if _, err := io.ReadFull(r, prefix[:]); err != nil {
		return Header{}, fmt.Errorf("header: %w", noEOF(err))
	}
	length := binary.BigEndian.Uint32(prefix[:])
	if length > maxHeaderSize {
		return Header{}, fmt.Errorf("header claims %d bytes; the limit is %d", length, maxHeaderSize)
	}
	data := make([]byte, length)
	if _, err := io.ReadFull(r, data); err != nil {
		return Header{}, fmt.Errorf("header: %w", noEOF(err))
	}
	fields, err := gvariant.Value{Type: archiveHeaderType, Data: data}.Fields()
	if err != nil {
		return Header{}, err
	}
	var h Header
	if h.Meta, err = decodeMeta(fields[1:4], fields[6]); err != nil {
		return Header{}, err
	}
	if h.Target, err = fields[5].Text(); err != nil {
		return Header{}, err
	}
	size := binary.BigEndian.Uint64(fields[0].Data)
	switch {
	case h.Mode.IsSymlink() && h.Target != "":
	case h.Mode.IsRegular() && h.Target == "" && size < math.MaxInt64:
		h.Size = int64(size)
	default:
		return Header{}, fmt.Errorf("mode %o is neither a file's nor a symlink's", h.Mode)
	}
	return h, nil
}

func noEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// EncodeMeta returns a dirmeta object. A bare-user repository keeps a file's metadata in this form too.
func EncodeMeta(m inode.Meta) []byte {
	return gvariant.Tuple(metaType,
		gvariant.Uint32BE(m.UID), gvariant.Uint32BE(m.GID), gvariant.Uint32BE(uint32(m.Mode)), encodeXattrs(m.Xattrs)).Data
}

// DecodeMeta reads what EncodeMeta writes.
func DecodeMeta(data []byte) (inode.Meta, error) {
	fields, err := gvariant.Value{Type: metaType, Data: data}.Fields()
	if err != nil {
		return inode.Meta{}, err
	}
	return decodeMeta(fields[:3], fields[3])
}

// DecodeDirMeta reads a dirmeta object.
func DecodeDirMeta(data []byte) (inode.Meta, error) {
	meta, err := DecodeMeta(data)
	if err == nil && !meta.Mode.IsDir() {
		err = fmt.Errorf("mode %o is not a folder's", meta.Mode)
	}
	return meta, err
}

func decodeMeta(numbers []gvariant.Value, xattrs gvariant.Value) (inode.Meta, error) {
	number := func(i int) uint32 { return binary.BigEndian.Uint32(numbers[i].Data) }
	meta := inode.Meta{UID: number(0), GID: number(1), Mode: inode.Mode(number(2))}
	if meta.Mode != meta.Mode.Type()|inode.Mode(meta.Mode.Perm()) {
		return meta, fmt.Errorf("mode %o has unknown bits", meta.Mode)
	}
	elements, err := xattrs.Elements()
	if err != nil {
		return meta, err
	}
	for _, element := range elements {
		pair, err := element.Fields()
		if err != nil {
			return meta, err
		}
		name, terminated := strings.CutSuffix(string(pair[0].Data), "\x00")
		if !terminated || name == "" || strings.Contains(name, "\x00") {
			return meta, fmt.Errorf("%.40q is not the name of an attribute", name)
		}
		meta.Xattrs = append(meta.Xattrs, inode.Xattr{Name: name, Value: bytes.Clone(pair[1].Data)})
	}
	return meta, nil
}

func encodeXattrs(xattrs inode.Xattrs) gvariant.Value {
	pairs := make([]gvariant.Value, len(xattrs))
	for i, x := range xattrs {
		pairs[i] = gvariant.Tuple(xattrsType.Member(0), gvariant.Bytes([]byte(x.Name+"\x00")), gvariant.Bytes(x.Value))
	}
	return gvariant.Array(xattrsType, pairs...)
}
