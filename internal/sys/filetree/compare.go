package filetree

import (
	"bytes"
	"errors"
	"io"
	"sync"
)

// SameContent reports whether two files hold the same bytes.
func SameContent(a, b string) (bool, error) {
	first, err := OpenRegular(a)
	if err != nil {
		return false, err
	}
	defer first.Close()
	second, err := OpenRegular(b)
	if err != nil {
		return false, err
	}
	defer second.Close()
	return SameStream(first, second)
}

const compareSize = 64 << 10

var compareBuffers = sync.Pool{New: func() any { return new([2 * compareSize]byte) }}

// SameStream reports whether two readers give the same bytes.
func SameStream(a, b io.Reader) (bool, error) {
	const size = compareSize
	buffer := compareBuffers.Get().(*[2 * size]byte)
	defer compareBuffers.Put(buffer)
	for {
		n, errA := io.ReadFull(a, buffer[:size])
		m, errB := io.ReadFull(b, buffer[size:])
		for _, err := range []error{errA, errB} {
			if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
				return false, err
			}
		}
		if same := bytes.Equal(buffer[:n], buffer[size:size+m]); !same || n < size {
			return same, nil
		}
	}
}
