package importer

import (
	"bytes"
	"io"
)

// blockSize is the unit of a tar archive, which ends with blocks of zeros.
const blockSize = 512

// tail counts the zeros at the end of what has been read.
type tail struct {
	io.Reader
	zeros int
}

func (t *tail) Read(p []byte) (int, error) {
	n, err := t.Reader.Read(p)
	last := p[max(n-blockSize, 0):n]
	if rest := bytes.TrimRight(last, "\x00"); len(rest) > 0 {
		t.zeros = len(last) - len(rest)
	} else {
		t.zeros += n
	}
	return n, err
}
