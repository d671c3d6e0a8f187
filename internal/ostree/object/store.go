package object

import (
	"fmt"
	"io"

	"reconcile/internal/sys/inode"
)

// Reader reads stored objects. A missing one is an error that wraps fs.ErrNotExist.
type Reader interface {
	Has(id ID) bool
	ReadMetadata(id ID) ([]byte, error)
	ReadHeader(file Checksum) (Header, error)
	// OpenContent opens the content of a regular file.
	OpenContent(file Checksum) (io.ReadCloser, error)
}

// Store takes new objects. It may be used from several goroutines.
type Store interface {
	Reader
	WriteMetadata(kind Kind, data []byte) (Checksum, error)
	// WriteFile stores a symlink, or a file whose content must be exactly header.Size bytes.
	WriteFile(header Header, content io.Reader) (Checksum, error)
}

// ReadCommit reads and decodes a commit.
func ReadCommit(r Reader, sum Checksum) (Commit, error) {
	return read(r, ID{sum, KindCommit}, DecodeCommit)
}

// ReadDirTree reads and decodes a dirtree.
func ReadDirTree(r Reader, sum Checksum) (DirTree, error) {
	return read(r, ID{sum, KindDirTree}, DecodeDirTree)
}

// ReadDirMeta reads and decodes a dirmeta.
func ReadDirMeta(r Reader, sum Checksum) (inode.Meta, error) {
	return read(r, ID{sum, KindDirMeta}, DecodeDirMeta)
}

func read[T any](r Reader, id ID, decode func([]byte) (T, error)) (decoded T, err error) {
	data, err := r.ReadMetadata(id)
	if err != nil {
		return decoded, err
	}
	if decoded, err = decode(data); err != nil {
		return decoded, fmt.Errorf("object %s: %w", id, err)
	}
	return decoded, nil
}
