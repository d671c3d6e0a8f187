package repo

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/inode"
)

// bufferSize is the size up to which a file is hashed before it is written, and so is not written
// at all when the repository has it. Larger files stream through a buffer of this size.
const bufferSize = 512 << 10

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// ErrMismatch says that an object's content is not what its name promises.
var ErrMismatch = errors.New("its content does not match its checksum")

// WriteError is a failure of the repository's own filesystem, rather than of what is being stored.
type WriteError struct {
	Path string
	Err  error
}

func (e *WriteError) Error() string { return "write to " + e.Path + ": " + e.Err.Error() }
func (e *WriteError) Unwrap() error { return e.Err }

// WriteMetadata stages a commit, dirtree or dirmeta object.
func (t *Transaction) WriteMetadata(kind object.Kind, data []byte) (object.Checksum, error) {
	id := object.ID{Sum: object.Sum(data), Kind: kind}
	return id.Sum, t.stage(id, func(name string) error {
		return t.create(name, data, func(fd inode.FD) error { return unix.Fchmod(int(fd), 0o644) })
	})
}

// WriteFile stages a file or symlink.
func (t *Transaction) WriteFile(header object.Header, content io.Reader) (object.Checksum, error) {
	return t.writeFile(header, content, object.Checksum{})
}

// WriteFileAs stages a file or symlink only if it has the expected checksum.
func (t *Transaction) WriteFileAs(expected object.Checksum, header object.Header, content io.Reader) error {
	_, err := t.writeFile(header, content, expected)
	return err
}

func (t *Transaction) writeFile(header object.Header, content io.Reader, expected object.Checksum) (object.Checksum, error) {
	if header.Size >= bufferSize {
		return t.streamFile(header, content, expected)
	}
	buffer := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buffer)
	var data []byte
	if header.Mode.IsRegular() {
		// Asking for a byte more than is due shows content that runs on.
		n, err := io.ReadFull(content, buffer[:header.Size+1])
		if err := checkLength(int64(n), header.Size, err); err != nil {
			return object.Checksum{}, err
		}
		data = buffer[:n]
	}
	hash := header.NewHash()
	hash.Write(data)
	sum := object.SumOf(hash)
	if !expected.IsZero() && sum != expected {
		return sum, ErrMismatch
	}
	return sum, t.stage(object.ID{Sum: sum}, func(name string) error {
		if err := t.space.take(header.Size); err != nil {
			return err
		}
		if header.Mode.IsSymlink() && t.repo.Mode == Bare {
			if err := unix.Symlinkat(header.Target, int(t.staging.dir), name); err != nil {
				return &WriteError{t.repo.Path, err}
			}
			return header.ApplyToSymlink(unix.AT_FDCWD, t.staging.path+"/"+name)
		} else if header.Mode.IsSymlink() {
			data = []byte(header.Target + "\x00")
		}
		return t.create(name, data, func(fd inode.FD) error { return t.seal(fd, header) })
	})
}

var streamCount atomic.Int64

func (t *Transaction) streamFile(header object.Header, content io.Reader, expected object.Checksum) (object.Checksum, error) {
	if err := t.space.take(header.Size); err != nil {
		return object.Checksum{}, err
	}
	temp := "stream-" + strconv.FormatInt(streamCount.Add(1), 10)
	var sum object.Checksum
	err := t.create(temp, nil, func(fd inode.FD) error {
		hash := header.NewHash()
		if err := copyExactly(io.MultiWriter(hash, stagedWriter{t, fd}), content, header.Size); err != nil {
			return err
		}
		if sum = object.SumOf(hash); !expected.IsZero() && sum != expected {
			return ErrMismatch
		}
		return t.seal(fd, header)
	})
	kept := false
	if err == nil {
		err = t.stage(object.ID{Sum: sum}, func(name string) error {
			err := unix.Renameat(int(t.staging.dir), temp, int(t.staging.dir), name)
			kept = err == nil
			return err
		})
	}
	if !kept {
		_ = unix.Unlinkat(int(t.staging.dir), temp, 0) // else it goes with the staging folder
		t.space.giveBack(header.Size)
	}
	return sum, err
}

func (t *Transaction) create(name string, data []byte, finish func(inode.FD) error) error {
	fd, err := inode.Create(t.staging.dir, name)
	if err != nil {
		return &WriteError{t.repo.Path, err}
	}
	if _, err = (stagedWriter{t, fd}).Write(data); err == nil {
		err = finish(fd)
	}
	return errors.Join(err, fd.Close())
}

type stagedWriter struct {
	t  *Transaction
	fd inode.FD
}

func (w stagedWriter) Write(p []byte) (int, error) {
	n, err := w.fd.Write(p)
	if err != nil {
		return n, &WriteError{w.t.repo.Path, err}
	}
	w.t.flusher.wrote(w.t.staging.path, n)
	return n, nil
}

// seal gives a written object its owner, mode and attributes, in the way of the repository's mode.
func (t *Transaction) seal(fd inode.FD, header object.Header) error {
	meta := header.Meta
	if t.repo.Mode == BareUser {
		if meta = t.repo.Mode.OnDisk(meta); header.Mode.IsSymlink() {
			meta.Mode = 0o644
		}
		meta.Xattrs = inode.Xattrs{{Name: inode.UserMeta, Value: object.EncodeMeta(header.Meta)}}
	}
	if err := meta.Apply(int(fd)); errors.Is(err, unix.ENOTSUP) {
		return fmt.Errorf("%w: put the sysroot on a filesystem that has extended attributes", err)
	} else if err != nil {
		return err
	}
	return fd.SetModTime(unix.Timespec{})
}

// copyExactly copies size bytes, and fails if the source holds fewer or more.
func copyExactly(to io.Writer, from io.Reader, size int64) error {
	buffer := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buffer)
	for copied := int64(0); ; {
		n, err := io.ReadFull(from, buffer[:min(bufferSize, size-copied+1)])
		if copied += int64(n); copied <= size {
			if _, err := to.Write(buffer[:n]); err != nil {
				return err
			}
		}
		if err != nil || copied > size {
			return checkLength(copied, size, err)
		}
	}
}

func checkLength(got, want int64, readErr error) error {
	switch {
	case got > want:
		return fmt.Errorf("its content is longer than the stated %d bytes", want)
	case readErr != nil && !errors.Is(readErr, io.EOF) && !errors.Is(readErr, io.ErrUnexpectedEOF):
		return readErr
	case got < want:
		return fmt.Errorf("its content ends after %d of %d bytes: %w", got, want, io.ErrUnexpectedEOF)
	}
	return nil
}

// flusher sends staged data to the disk while more is being written, which leaves little for the
// sync in Publish to wait for.
type flusher struct {
	unflushed atomic.Int64
	busy      sync.Mutex
	err       error
}

const flushEvery = 64 << 20

func (f *flusher) wrote(path string, n int) {
	if f.unflushed.Add(int64(n)) < flushEvery || !f.busy.TryLock() {
		return
	}
	f.unflushed.Store(0)
	go func() {
		defer f.busy.Unlock()
		// The kernel reports a failed write to one sync only, so this error must not be dropped.
		f.err = errors.Join(f.err, durable.SyncFilesystem(path))
	}()
}

func (f *flusher) wait() error {
	f.busy.Lock()
	defer f.busy.Unlock()
	return f.err
}
