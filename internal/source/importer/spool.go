package importer

import (
	"cmp"
	"io"
	"os"
	"sync/atomic"

	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
)

// Spool holds the content of an archive in a temporary file that has no name. It is for looking at
// a tree without storing it.
type Spool struct {
	file *os.File
	size atomic.Int64
}

// NewSpool makes a spool in $TMPDIR, or else in /var/tmp, which unlike /tmp is seldom memory.
func NewSpool() (*Spool, error) {
	file, err := os.CreateTemp(cmp.Or(os.Getenv("TMPDIR"), "/var/tmp"), "reconcile-")
	if err != nil {
		return nil, err
	}
	return &Spool{file: file}, os.Remove(file.Name())
}

// Keep is the spool's Keeper.
func (s *Spool) Keep(header object.Header, content io.Reader) (*tree.Node, error) {
	start := s.size.Add(header.Size) - header.Size
	_, err := io.CopyN(io.NewOffsetWriter(s.file, start), content, header.Size)
	return tree.NewFile(header, func() (io.ReadCloser, error) {
		return io.NopCloser(io.NewSectionReader(s.file, start, header.Size)), nil
	}), err
}

// Close frees the space.
func (s *Spool) Close() { s.file.Close() }
