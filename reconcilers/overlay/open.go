package overlay

import (
	"context"
	"errors"
	"io"
	"io/fs"

	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/parallel"
)

const (
	// maxTemplateSize is the size up to which a text is held in memory, and so can be a template.
	maxTemplateSize = 4 << 20
	// smallSize is the size up to which any file is.
	smallSize = 64 << 10
)

// opened is a source whose description and content are of one file, whatever has become of its name.
type opened struct {
	inode.Info
	start []byte   // as much as a template can have
	fd    inode.FD // for the rest
}

// open follows no symlink at name. The caller closes fd.
func open(dir inode.FD, name string) (*opened, error) {
	info, fd, err := inode.Inspect(dir, name)
	if err != nil {
		return nil, err
	}
	f := &opened{Info: info, fd: fd}
	if err := f.readStart(); err != nil {
		fd.Close()
		return nil, err
	}
	return f, nil
}

func (f *opened) readStart() error {
	if !f.Mode.IsRegular() {
		return nil
	}
	f.start = make([]byte, min(f.Size, maxTemplateSize))
	_, err := io.ReadFull(f.fd, f.start)
	return err
}

// readAhead reads the small files of a folder side by side. It leaves nil for all else, and for what
// it cannot read.
func readAhead(dir inode.FD, entries []inode.Name) []*opened {
	all, _ := parallel.Map(context.Background(), parallel.NewPool(), entries, func(entry inode.Name) (*opened, error) {
		if entry.IsDir {
			return nil, nil
		}
		info, fd, _ := inode.Inspect(dir, entry.Name)
		f := &opened{Info: info, fd: fd}
		defer f.fd.Close()
		if !info.Mode.IsRegular() || info.Size > smallSize || f.readStart() != nil {
			return nil, nil
		}
		return f, nil
	})
	return all
}

// causeOf takes from an error a path that is relative to a descriptor.
func causeOf(err error) error {
	var withPath *fs.PathError
	if errors.As(err, &withPath) {
		return withPath.Err
	}
	return err
}
