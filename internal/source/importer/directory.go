package importer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/source/standin"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/parallel"
)

// Folder is a scanned folder as a tree. Content is read when the tree is written.
type Folder struct {
	Root *tree.Node

	mutex   sync.Mutex
	sources map[*tree.Node]*identity
	// RefusePointers makes reading a Git LFS pointer an error.
	RefusePointers bool
}

// Read makes a tree of the scan. It reads symlinks and attributes, but no file's content.
func (s *Scan) Read(ctx context.Context) (*Folder, error) { return s.read(ctx, false) }

// ReadUpperDir is Read for the upper folder of an overlayfs mount. The result is a layer for Lay:
// whiteouts and opaque folders are marked as in a container image.
func (s *Scan) ReadUpperDir(ctx context.Context) (*Folder, error) { return s.read(ctx, true) }

func (s *Scan) read(ctx context.Context, upperDir bool) (*Folder, error) {
	r := reader{Folder: &Folder{sources: map[*tree.Node]*identity{}}, pool: parallel.NewPool(), upperDir: upperDir}
	path, err := filepath.EvalSymlinks(s.path)
	if err == nil {
		r.Root, err = r.dir(ctx, path, &s.root)
	}
	return r.Folder, err
}

type reader struct {
	*Folder
	pool     *parallel.Pool
	upperDir bool
}

const overlayXattrPrefix = "trusted.overlay."

// isStorable is false for an attribute with no value. libostree does not see those, so it would give
// the file another checksum, and call the stored object corrupt.
func isStorable(x inode.Xattr) bool { return x.Name != "" && len(x.Value) > 0 }

func (r reader) meta(path string, e *entry) (meta inode.Meta, opaque bool, err error) {
	meta = inode.Meta{UID: e.identity.uid, GID: e.identity.gid, Mode: e.identity.mode}
	xattrs, err := inode.ReadXattrs(path)
	for _, x := range xattrs {
		if isStorable(x) && (!r.upperDir || !strings.HasPrefix(x.Name, overlayXattrPrefix)) {
			meta.Xattrs = append(meta.Xattrs, x)
		}
	}
	return meta, r.upperDir && string(xattrs.Get(overlayXattrPrefix+"opaque")) == "y", err
}

func (r reader) dir(ctx context.Context, path string, folder *entry) (*tree.Node, error) {
	meta, opaque, err := r.meta(path, folder)
	if err != nil {
		return nil, err
	}
	node := tree.NewDir(meta)
	entries, _ := node.Entries() // a new folder has nothing to load
	if opaque {
		entries[opaqueMarker] = tree.NewText(tree.PlainFile, nil)
	}
	var subfolders []*entry
	for i := range folder.children {
		child := &folder.children[i]
		if err := object.CheckName(child.name); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		switch mode := child.identity.mode; {
		case mode.IsDir():
			subfolders = append(subfolders, child)
		case r.upperDir && mode.Type() == unix.S_IFCHR && child.identity.device == 0:
			entries[whiteoutPrefix+child.name] = tree.NewText(tree.PlainFile, nil)
		case mode.IsSpecial():
			warnSpecial(path+"/"+child.name, mode)
		default:
			if entries[child.name], err = r.file(path, child); err != nil {
				return nil, err
			}
		}
	}
	return node, parallel.Each(ctx, r.pool, subfolders, func(sub *entry) error {
		child, err := r.dir(ctx, path+"/"+sub.name, sub)
		r.mutex.Lock()
		defer r.mutex.Unlock()
		entries[sub.name] = child
		return err
	})
}

func warnSpecial(path string, mode inode.Mode) {
	// Devices are expected in /dev, where the kernel puts its own at boot.
	if !strings.Contains(path, "/dev/") {
		slog.Warn("skipped a "+mode.Noun()+", which OSTree cannot hold", "path", path)
	}
}

func (r reader) file(dir string, e *entry) (*tree.Node, error) {
	path := dir + "/" + e.name
	meta, _, err := r.meta(path, e)
	if err != nil {
		return nil, err
	}
	if meta.Mode.IsSymlink() {
		target, err := inode.Readlink(unix.AT_FDCWD, path)
		if err == nil {
			err = checkTarget(path, target)
		}
		return tree.NewFile(object.Header{Meta: meta, Target: target}, nil), err
	}
	node := tree.NewFile(object.Header{Meta: meta, Size: e.identity.size}, func() (io.ReadCloser, error) {
		fd, err := inode.Open(inode.WorkingDir, dir+"/"+e.name, unix.O_RDONLY|unix.O_NONBLOCK, 0)
		if err == nil && r.RefusePointers && isPointer(fd, e.identity.size) {
			fd.Close()
			return nil, standin.ErrPointer
		}
		return sourceFile{fd, &e.identity}, err
	})
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.sources[node] = &e.identity
	return node, nil
}

func isPointer(fd inode.FD, size int64) bool {
	if !standin.MayBePointer(size) {
		return false
	}
	content := make([]byte, size)
	_, err := unix.Pread(int(fd), content, 0) // the import's own read reports an error
	return err == nil && standin.IsPointer(content)
}

// sourceFile fails to close if the file is no longer the one that was scanned.
type sourceFile struct {
	inode.FD
	scanned *identity
}

// ErrChanged says that a source was written to during its import.
var ErrChanged = errors.New("it changed while it was being read; try again when nothing writes to the source")

func (f sourceFile) Close() error {
	defer f.FD.Close()
	var st unix.Stat_t
	if err := unix.Fstat(int(f.FD), &st); err != nil {
		return err
	}
	if identityOf(&st) != *f.scanned {
		return ErrChanged
	}
	return nil
}
