package importer

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"path"
	"runtime"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// Keeper puts a file's content where it can be read again, and returns the file.
// It may be called from several goroutines.
type Keeper func(header object.Header, content io.Reader) (*tree.Node, error)

// KeepIn returns a Keeper that writes to a store.
func KeepIn(store object.Store) Keeper {
	return func(header object.Header, content io.Reader) (*tree.Node, error) {
		sum, err := store.WriteFile(header, content)
		return tree.StoredFile(store, sum), err
	}
}

// Unpack adds the entries of a tar stream, compressed or not, to root.
func Unpack(ctx context.Context, stream io.Reader, root *tree.Node, keep Keeper) error {
	return unpack(ctx, stream, root, keep, false)
}

// UnpackLayer is Unpack for a layer of a container image, whose whiteouts remove what is below it.
func UnpackLayer(ctx context.Context, stream io.Reader, root *tree.Node, keep Keeper) error {
	return unpack(ctx, stream, root, keep, true)
}

// member is an entry of an archive.
type member struct {
	path   string
	node   *tree.Node
	linkTo string // of a hard link
}

func unpack(ctx context.Context, stream io.Reader, root *tree.Node, keep Keeper, isLayer bool) error {
	members, err := readMembers(ctx, stream, keep, isLayer)
	if err != nil {
		return err
	}
	// A whiteout hides only what lower layers hold, wherever in its own layer it stands.
	isWhiteout := func(m *member) bool { return isLayer && strings.Contains(m.path, "/"+whiteoutPrefix) }
	for _, m := range members {
		if isWhiteout(m) {
			if err := whiteOut(root, m.path); err != nil {
				return fmt.Errorf("%s: %w", m.path, err)
			}
		}
	}
	for _, m := range slices.DeleteFunc(members, isWhiteout) {
		if err := m.addTo(root); err != nil {
			return fmt.Errorf("%s: %w", m.path, err)
		}
	}
	return nil
}

// handOverSize is the size up to which a file is stored by another goroutine while reading goes on.
const handOverSize = 256 << 10

// maxMembers bounds the memory that one archive can take.
const maxMembers = 4 << 20

// readMembers demands the archive's closing blocks, unless it is a layer: its digest vouches for that.
func readMembers(ctx context.Context, stream io.Reader, keep Keeper, isLayer bool) ([]*member, error) {
	plain, err := decompress(stream)
	if err != nil {
		return nil, err
	}
	defer plain.Close()
	workers, ctx := errgroup.WithContext(ctx)
	workers.SetLimit(4 * min(runtime.GOMAXPROCS(0), 8))
	read := &tail{Reader: plain}
	archive := tar.NewReader(read)
	var members []*member
	for err == nil && ctx.Err() == nil {
		var header *tar.Header
		read.zeros = 0
		if header, err = archive.Next(); err != nil {
			if errors.Is(err, io.EOF) && !isLayer && read.zeros < blockSize {
				err = io.ErrUnexpectedEOF
			}
			break
		}
		var m *member
		if m, err = readMember(archive, header, keep, workers); err != nil {
			err = fmt.Errorf("%.200q: %w", header.Name, err)
		} else if m != nil {
			if members = append(members, m); len(members) > maxMembers {
				err = fmt.Errorf("it has more than %d entries", maxMembers)
			}
		}
	}
	switch {
	case err == nil:
		err = context.Cause(ctx)
	case err == io.EOF: //nolint:errorlint // only the archive's own end counts, not one wrapped above
		// Reading on to the end is what makes the decompressor, and a registry's digest, check the data.
		if _, err = io.CopyN(io.Discard, plain, 1<<30); errors.Is(err, io.EOF) {
			err = nil
		} else if err == nil {
			err = errors.New("more than 1 GiB follows the end of the archive")
		}
	case errors.Is(err, tar.ErrHeader) || errors.Is(err, io.ErrUnexpectedEOF):
		err = fmt.Errorf("it is cut short, damaged, or not a tar archive: %w", err)
	}
	if failure := workers.Wait(); failure != nil {
		return nil, failure
	}
	return members, err
}

// hasOnlyTextACL picks an entry of `tar --acls` without --xattrs. An access ACL without a mask is just the mode.
func hasOnlyTextACL(h *tar.Header) bool {
	records := h.PAXRecords
	return strings.Contains(records["SCHILY.acl.access"], "mask::") && records["SCHILY.xattr.system.posix_acl_access"] == "" ||
		records["SCHILY.acl.default"] != "" && records["SCHILY.xattr.system.posix_acl_default"] == ""
}

// readMember returns nil for an entry that a tree cannot hold.
func readMember(archive *tar.Reader, h *tar.Header, keep Keeper, workers *errgroup.Group) (*member, error) {
	name, err := cleanName(h.Name)
	if err != nil {
		return nil, err
	}
	if h.Uid < 0 || h.Uid >= math.MaxUint32 || h.Gid < 0 || h.Gid >= math.MaxUint32 {
		return nil, fmt.Errorf("%d:%d is not an owner", h.Uid, h.Gid)
	}
	m := &member{path: name}
	meta := inode.Meta{UID: uint32(h.Uid), GID: uint32(h.Gid), Mode: inode.Mode(h.Mode & 0o7777)}
	for key, value := range h.PAXRecords {
		if name, isXattr := strings.CutPrefix(key, "SCHILY.xattr."); isXattr && isStorable(inode.Xattr{Name: name, Value: []byte(value)}) {
			meta.Xattrs = meta.Xattrs.With(name, []byte(value))
		}
	}
	if hasOnlyTextACL(h) {
		slog.Warn("skipped an ACL that the tarball has only as text, so the mode alone counts; pack it with --xattrs --xattrs-include='*'", "path", name)
	}
	switch h.Typeflag {
	case tar.TypeDir:
		meta.Mode |= inode.Directory
		m.node = tree.NewDir(meta)
	case tar.TypeSymlink:
		meta.Mode = inode.Symlink | 0o777
		m.node, err = tree.NewFile(object.Header{Meta: meta, Target: h.Linkname}, nil), checkTarget(name, h.Linkname)
	case tar.TypeLink:
		m.linkTo, err = cleanName(h.Linkname)
	case tar.TypeReg, tar.TypeGNUSparse, tar.TypeCont:
		meta.Mode |= inode.Regular
		err = m.keepContent(object.Header{Meta: meta, Size: h.Size}, archive, keep, workers)
	case tar.TypeFifo:
		warnSpecial(name, unix.S_IFIFO)
		return nil, nil
	case tar.TypeChar, tar.TypeBlock:
		warnSpecial(name, unix.S_IFCHR)
		return nil, nil
	default:
		return nil, nil // a volume label or a global header
	}
	return m, err
}

func (m *member) keepContent(header object.Header, content io.Reader, keep Keeper, workers *errgroup.Group) (err error) {
	if header.Size > handOverSize {
		m.node, err = keep(header, content)
		return err
	}
	data := make([]byte, header.Size)
	if _, err := io.ReadFull(content, data); err != nil {
		return err
	}
	workers.Go(func() (err error) {
		if m.node, err = keep(header, bytes.NewReader(data)); err != nil {
			return fmt.Errorf("%s: %w", m.path, err)
		}
		return nil
	})
	return nil
}

func cleanName(name string) (string, error) {
	if slices.Contains(strings.Split(name, "/"), "..") {
		return "", fmt.Errorf("the name %.200q climbs out of the tree", name)
	}
	if len(name) >= unix.PathMax {
		return "", fmt.Errorf("the name is longer than %d bytes", unix.PathMax-1)
	}
	return path.Clean("/" + name), nil
}

func checkTarget(name, target string) error {
	if target == "" || len(target) >= unix.PathMax || !utf8.ValidString(target) || strings.Contains(target, "\x00") {
		return fmt.Errorf("%s: the symlink's target %.200q is empty, too long or not UTF-8", name, target)
	}
	return nil
}

func (m *member) addTo(root *tree.Node) error {
	if m.linkTo != "" {
		target, err := rootpath.ResolveParent(m.linkTo, root.Readlink)
		if err != nil {
			return err
		}
		if m.node, err = root.Get(target); err != nil {
			return err
		} else if m.node == nil || m.node.IsDir() {
			return fmt.Errorf("it is a hard link to %s, which is no file in the archive", m.linkTo)
		}
	}
	place, err := rootpath.ResolveParent(m.path, root.Readlink)
	if err != nil {
		return err
	}
	existing, err := root.Get(place)
	if err != nil {
		return err
	}
	if existing.IsDir() && m.node.IsDir() {
		return copyMeta(m.node, existing)
	}
	return root.Put(place, m.node)
}
