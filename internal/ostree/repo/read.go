package repo

import (
	"bufio"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/klauspost/compress/flate"
	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/inode"
)

// shelf is a folder of objects: objects/ itself, or a transaction's staging folder.
type shelf struct {
	path string
	dir  inode.FD
	mode Mode
}

func (r *Repo) shelf() shelf { return shelf{r.Path + "/objects", r.objects, r.Mode} }

// Has reports whether the object is stored.
func (r *Repo) Has(id object.ID) bool { return r.shelf().Has(id) }

// ReadMetadata returns the bytes of a metadata object, checked against its name.
func (r *Repo) ReadMetadata(id object.ID) ([]byte, error) { return r.shelf().ReadMetadata(id) }

// ReadHeader returns the owner, mode, attributes and size of a file or symlink.
func (r *Repo) ReadHeader(file object.Checksum) (object.Header, error) {
	return r.shelf().ReadHeader(file)
}

// OpenContent opens the content of a regular file.
func (r *Repo) OpenContent(file object.Checksum) (io.ReadCloser, error) {
	return r.shelf().OpenContent(file)
}

// listing reads a dirtree only once: a prune walks the same folders as the checkout before it.
func (r *Repo) listing(sum object.Checksum) (object.DirTree, error) {
	if known, has := r.listings.Load(sum); has {
		return known.(object.DirTree), nil
	}
	listing, err := object.ReadDirTree(r, sum)
	if err == nil {
		r.listings.Store(sum, listing)
	}
	return listing, err
}

func (s shelf) name(id object.ID) string {
	if s.mode == Archive && id.Kind == object.KindFile {
		return id.Path() + "z"
	}
	return id.Path()
}

func (s shelf) Has(id object.ID) bool {
	var st unix.Stat_t
	return unix.Fstatat(int(s.dir), s.name(id), &st, unix.AT_SYMLINK_NOFOLLOW) == nil
}

func (s shelf) open(id object.ID) (inode.FD, error) {
	fd, err := inode.Open(s.dir, s.name(id), unix.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return fd, fmt.Errorf("%s: %w", s.path, err)
	}
	return fd, nil
}

func (s shelf) ReadMetadata(id object.ID) ([]byte, error) {
	fd, err := s.open(id)
	if err != nil {
		return nil, err
	}
	defer fd.Close()
	var st unix.Stat_t
	if err := unix.Fstat(int(fd), &st); err != nil {
		return nil, err
	}
	if st.Size > object.MaxMetadataSize {
		return nil, fmt.Errorf("object %s is larger than %d bytes", id, object.MaxMetadataSize)
	}
	data := make([]byte, st.Size)
	if _, err := io.ReadFull(fd, data); err != nil {
		return nil, fmt.Errorf("read object %s: %w", id, err)
	}
	if id.Kind != object.KindCommitMeta && object.Sum(data) != id.Sum {
		return nil, fmt.Errorf("object %s in %s is damaged; `reconcile fsck --repair` restores it", id, s.path)
	}
	return data, nil
}

func (s shelf) ReadHeader(file object.Checksum) (object.Header, error) {
	id := object.ID{Sum: file}
	if s.mode == Archive {
		fd, err := s.open(id)
		if err != nil {
			return object.Header{}, err
		}
		defer fd.Close()
		return object.ReadArchiveHeader(fd)
	}
	path := filepath.Join(s.path, id.Path())
	info, err := inode.Read(path)
	if err != nil {
		return object.Header{}, err
	}
	if !info.Exists() {
		return object.Header{}, &fs.PathError{Op: "open", Path: path, Err: fs.ErrNotExist}
	}
	header := object.Header{Meta: info.Meta, Target: info.Target, Size: info.Size}
	switch s.mode {
	case BareUserOnly:
		header.Meta = inode.Meta{Mode: info.Mode}
	case BareUser:
		if header.Meta, err = object.DecodeMeta(info.Xattrs.Get(inode.UserMeta)); err != nil {
			return header, fmt.Errorf("object %s: %w", id, err)
		}
		if header.Mode.IsSymlink() {
			target, err := os.ReadFile(path)
			if err != nil {
				return header, err
			}
			header.Target = strings.TrimSuffix(string(target), "\x00")
		}
	}
	if header.Mode.IsSymlink() {
		header.Size = 0
	}
	return header, nil
}

func (s shelf) OpenContent(file object.Checksum) (io.ReadCloser, error) {
	fd, err := s.open(object.ID{Sum: file})
	if err != nil || s.mode != Archive {
		return fd, err
	}
	buffered := bufio.NewReader(fd)
	if _, err := object.ReadArchiveHeader(buffered); err != nil {
		fd.Close()
		return nil, fmt.Errorf("object %s: %w", file, err)
	}
	return struct {
		io.Reader
		io.Closer
	}{flate.NewReader(buffered), fd}, nil
}

// verify reads an object whole and checks it against its name.
func (s shelf) verify(id object.ID) error {
	if id.Kind != object.KindFile {
		_, err := s.ReadMetadata(id)
		return err
	}
	header, err := s.ReadHeader(id.Sum)
	if err != nil {
		return err
	}
	hash := header.NewHash()
	if header.Mode.IsRegular() {
		content, err := s.OpenContent(id.Sum)
		if err != nil {
			return err
		}
		defer content.Close()
		if err := copyExactly(hash, content, header.Size); err != nil {
			return err
		}
	}
	if object.SumOf(hash) != id.Sum {
		return fmt.Errorf("object %s does not match its checksum", id)
	}
	return nil
}

// each visits the objects in one of the shelf's 256 folders. Other files are passed over.
func (s shelf) each(prefix string, visit func(object.ID) error) error {
	dir, err := inode.OpenDir(s.dir, prefix)
	if os.IsNotExist(err) {
		return nil
	} else if err != nil {
		return err
	}
	entries, err := dir.List()
	dir.Close()
	for _, entry := range entries {
		if id, ok := object.ParseID(prefix + entry.Name); ok && err == nil {
			err = visit(id)
		}
	}
	return err
}

// prefixes names the folders of a shelf.
var prefixes = func() (names [256]string) {
	for i := range names {
		names[i] = fmt.Sprintf("%02x", i)
	}
	return names
}()
