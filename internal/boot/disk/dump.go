package disk

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"
)

// A dump is the magic and the disk's size; then, in ascending order, runs of an offset, a length and
// that many bytes; then a run of length 0 at the disk's size; then the SHA-256 of all that. Numbers
// have 8 bytes, big-endian. What no run covers is zero.
const (
	dumpMagic = "reconcile disk 1\n"
	blockSize = 4096 // the smallest stretch of zeros that is left out
	maxRun    = MiB
)

// eachFilled visits the parts of a file that are not zero, in runs of at most maxRun. It does not read holes.
func eachFilled(ctx context.Context, file *os.File, size int64, visit func(offset int64, data []byte) error) error {
	buffer := make([]byte, maxRun)
	for offset := int64(0); offset < size; offset += maxRun {
		if next, err := unix.Seek(int(file.Fd()), offset, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) || next >= size {
			return nil
		} else if err == nil {
			offset = max(offset, next/blockSize*blockSize)
		}
		data := buffer[:min(maxRun, size-offset)]
		if _, err := file.ReadAt(data, offset); err != nil || ctx.Err() != nil {
			return errors.Join(err, context.Cause(ctx))
		}
		for start, at := 0, 0; start < len(data); at += blockSize {
			if at < len(data) && !isZero(data[at:min(at+blockSize, len(data))]) {
				continue
			}
			if at > start {
				if err := visit(offset+int64(start), data[start:min(at, len(data))]); err != nil {
					return err
				}
			}
			start = at + blockSize
		}
	}
	return nil
}

// DumpSize returns the exact size of the disk's dump. It reads the disk to find out.
func (d Disk) DumpSize(ctx context.Context) (int64, error) {
	size := int64(len(dumpMagic) + 8 + 16 + sha256.Size)
	err := d.withFile(os.O_RDONLY, func(file *os.File) error {
		return eachFilled(ctx, file, d.Size, func(_ int64, data []byte) error {
			size += 16 + int64(len(data))
			return nil
		})
	})
	return size, err
}

func numbers(values ...int64) (encoded []byte) {
	for _, value := range values {
		encoded = binary.BigEndian.AppendUint64(encoded, uint64(value))
	}
	return encoded
}

// Dump writes the disk's content, whatever it is.
func (d Disk) Dump(ctx context.Context, to io.Writer) error {
	hash, buffered := sha256.New(), bufio.NewWriterSize(to, 64<<10)
	write := func(parts ...[]byte) (err error) {
		for _, part := range parts {
			hash.Write(part)
			_, err = buffered.Write(part) // it keeps its first error
		}
		return err
	}
	return d.withFile(os.O_RDONLY, func(file *os.File) error {
		err := write([]byte(dumpMagic), numbers(d.Size))
		if err == nil {
			err = eachFilled(ctx, file, d.Size, func(offset int64, data []byte) error { return write(numbers(offset, int64(len(data))), data) })
		}
		if err == nil {
			err = write(numbers(d.Size, 0))
		}
		if err != nil {
			return err
		}
		return errors.Join(write(hash.Sum(nil)), buffered.Flush())
	})
}

var errCutShort = errors.New("the dump is cut short")

// Restore fills the disk from a dump of one that is no larger.
func (d Disk) Restore(ctx context.Context, from io.Reader) error {
	hash, buffer := sha256.New(), make([]byte, maxRun)
	stream := io.TeeReader(bufio.NewReaderSize(from, 64<<10), hash)
	read := func(n int) ([]byte, error) {
		_, err := io.ReadFull(stream, buffer[:n])
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = errCutShort
		}
		return buffer[:n], errors.Join(err, context.Cause(ctx))
	}
	head, err := read(len(dumpMagic) + 8)
	if err != nil {
		return err
	}
	size := binary.BigEndian.Uint64(head[len(dumpMagic):])
	if !bytes.HasPrefix(head, []byte(dumpMagic)) {
		return errors.New("this is not a dump that reconcile's export has written")
	} else if size > uint64(d.Size) {
		return fmt.Errorf("the disk is too small: %s has %s (%d bytes), and the dump is of %s (%d bytes)", d.Path, humanize.IBytes(uint64(d.Size)), d.Size, humanize.IBytes(size), size)
	}
	return d.withFile(os.O_WRONLY, func(file *os.File) error {
		if err := restoreRuns(file, size, read); err != nil {
			return err
		}
		expected := hash.Sum(nil)
		if sum, err := read(sha256.Size); err != nil {
			return err
		} else if !bytes.Equal(sum, expected) {
			return errors.New("the dump is damaged: its checksum does not match")
		}
		// What the disk held beyond the dump's end is another instance's business.
		return zero(file, int64(size), d.Size-int64(size))
	})
}

func restoreRuns(file *os.File, size uint64, read func(int) ([]byte, error)) error {
	for done := uint64(0); ; {
		head, err := read(16)
		if err != nil {
			return err
		}
		offset, length := binary.BigEndian.Uint64(head), binary.BigEndian.Uint64(head[8:])
		if offset < done || offset > size || length > min(maxRun, size-offset) || length == 0 && offset != size {
			return errors.New("the dump is damaged: a part of it lies outside the disk")
		}
		if err := zero(file, int64(done), int64(offset-done)); err != nil || length == 0 {
			return err
		}
		data, err := read(int(length))
		if err == nil {
			_, err = file.WriteAt(data, int64(offset))
		}
		if done = offset + length; err != nil {
			return err
		}
	}
}
