package importer

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// decompress recognises gzip, xz, zstd and bzip2 by their first bytes, and passes anything else on.
func decompress(r io.Reader) (io.ReadCloser, error) {
	buffered := bufio.NewReaderSize(r, 128<<10)
	start, _ := buffered.Peek(10) // an error comes again with the first read
	switch {
	case bytes.HasPrefix(start, []byte{0x1f, 0x8b}):
		return gzip.NewReader(buffered)
	case bytes.HasPrefix(start, []byte("\xfd7zXZ\x00")):
		reader, err := xz.NewReader(buffered)
		return io.NopCloser(reader), err
	case bytes.HasPrefix(start, []byte{0x28, 0xb5, 0x2f, 0xfd}), len(start) > 3 && start[0]>>4 == 5 && string(start[1:4]) == "\x2a\x4d\x18":
		reader, err := zstd.NewReader(buffered, zstd.WithDecoderMaxWindow(256<<20))
		if err != nil {
			return nil, err
		}
		return reader.IOReadCloser(), nil
	case bytes.HasPrefix(start, []byte("BZh")) && bytes.HasSuffix(start, []byte("1AY&SY")):
		return io.NopCloser(bzip2.NewReader(buffered)), nil
	}
	return io.NopCloser(buffered), nil
}
