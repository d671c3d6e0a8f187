package repo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/parallel"
)

// Method is how a checkout makes its files.
type Method int

const (
	// Link makes hard links to the objects. Such files must never be written to.
	Link Method = iota
	// Copy makes files of their own.
	Copy
)

// WhiteoutPrefix marks a file that a deployment holds as an overlayfs whiteout, without the prefix.
const WhiteoutPrefix = ".ostree-wh."

// Checkout creates the folder path with the content of root, in parallel. Nothing is synced.
func (r *Repo) Checkout(ctx context.Context, root object.Dir, path string, method Method) error {
	if err := os.Mkdir(path, 0o700); err != nil {
		return err
	}
	// The top is private until all is done, and hands no group or ACL down to what is made in it.
	if err := filetree.SetMeta(path, inode.Meta{Mode: inode.Directory}.Unprivileged()); err != nil {
		return err
	}
	c := checkout{repo: r, method: method, pool: parallel.NewPool()}
	return c.fill(ctx, inode.WorkingDir, object.DirEntry{Name: path, Dir: root}, 0)
}

type checkout struct {
	repo   *Repo
	method Method
	pool   *parallel.Pool
	metas  sync.Map // a tree has thousands of folders and a handful of dirmeta objects
}

// fill fills a folder that exists and is empty.
func (c *checkout) fill(ctx context.Context, parent inode.FD, entry object.DirEntry, depth int) error {
	if depth > object.MaxDepth {
		return object.ErrTooDeep
	}
	listing, err := c.repo.listing(entry.Tree)
	if err != nil {
		return err
	}
	dir, err := inode.OpenDir(parent, entry.Name)
	if err != nil {
		return err
	}
	defer dir.Close()
	for _, sub := range listing.Dirs {
		if err := unix.Mkdirat(int(dir), sub.Name, 0o700); err != nil {
			return fmt.Errorf("%s/%s: %w", entry.Name, sub.Name, err)
		}
	}
	for _, file := range listing.Files {
		if err := c.file(dir, file); err != nil {
			return fmt.Errorf("%s/%s: %w", entry.Name, file.Name, err)
		}
	}
	err = parallel.Each(ctx, c.pool, listing.Dirs, func(sub object.DirEntry) error { return c.fill(ctx, dir, sub, depth+1) })
	if err != nil {
		return fmt.Errorf("%s/%w", entry.Name, err)
	}
	return c.finishDir(dir, entry.Meta)
}

func (c *checkout) finishDir(dir inode.FD, sum object.Checksum) error {
	meta, known := c.metas.Load(sum)
	if !known {
		read, err := object.ReadDirMeta(c.repo, sum)
		if err != nil {
			return err
		}
		meta = c.repo.Mode.OnDisk(read)
		c.metas.Store(sum, meta)
	}
	if err := meta.(inode.Meta).Apply(int(dir)); err != nil || c.method == Copy {
		return err
	}
	return dir.SetModTime(unix.Timespec{})
}

// OnDisk returns the metadata that a file has in a checkout from a repository of this mode.
func (m Mode) OnDisk(meta inode.Meta) inode.Meta {
	if m == Bare {
		return meta
	}
	if meta = meta.Unprivileged(); meta.Mode.IsRegular() {
		meta.Mode &= inode.Regular | 0o775
	}
	return meta
}

func (c *checkout) file(dir inode.FD, file object.FileEntry) error {
	if c.method == Link && c.repo.Mode == Bare && !strings.HasPrefix(file.Name, WhiteoutPrefix) {
		// The object's inode says all there is to know, which saves reading its header.
		name := object.ID{Sum: file.Sum}.Path()
		var st unix.Stat_t
		if unix.Fstatat(int(c.repo.objects), name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil && st.Size > 0 {
			if linked, err := c.link(name, dir, file.Name); linked || err != nil {
				return err
			}
		}
	}
	header, err := c.repo.ReadHeader(file.Sum)
	if err != nil {
		return err
	}
	meta := c.repo.Mode.OnDisk(header.Meta)
	hidden, isWhiteout := strings.CutPrefix(file.Name, WhiteoutPrefix)
	switch {
	case header.Mode.IsSymlink():
		if err := unix.Symlinkat(header.Target, int(dir), file.Name); err != nil {
			return err
		}
		return meta.ApplyToSymlink(int(dir), file.Name)
	case isWhiteout && c.method == Link:
		if err := unix.Mknodat(int(dir), hidden, unix.S_IFCHR, 0); err != nil {
			return err
		}
		return errors.Join(meta.ApplyToSymlink(int(dir), hidden), unix.Fchmodat(int(dir), hidden, meta.Mode.Perm(), 0))
	case c.method == Link && c.repo.Mode == BareUser && header.Size > 0:
		if linked, err := c.link(object.ID{Sum: file.Sum}.Path(), dir, file.Name); linked || err != nil {
			return err
		}
	}
	// Empty files are always made afresh. Linked, they would all be one inode, which runs into the link
	// limit, and a lock on one or a write to one would reach them all.
	return c.copy(dir, file, meta, header.Size)
}

// link is false, with no error, when the filesystem wants a copy instead.
func (c *checkout) link(objectName string, dir inode.FD, name string) (bool, error) {
	err := unix.Linkat(int(c.repo.objects), objectName, int(dir), name, 0)
	if errors.Is(err, unix.EMLINK) || errors.Is(err, unix.EXDEV) || errors.Is(err, unix.EPERM) {
		return false, nil
	}
	return err == nil, err
}

func (c *checkout) copy(dir inode.FD, file object.FileEntry, meta inode.Meta, size int64) error {
	fd, err := inode.Create(dir, file.Name)
	if err != nil {
		return err
	}
	if size > 0 {
		var content io.ReadCloser
		if content, err = c.repo.OpenContent(file.Sum); err == nil {
			err = errors.Join(copyExactly(fd, content, size), content.Close())
		}
	}
	if err == nil {
		err = meta.Apply(int(fd))
	}
	return errors.Join(err, fd.Close())
}
