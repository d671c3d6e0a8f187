// Package importer reads a root filesystem from a folder or a tar stream into a tree.
package importer

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/parallel"
)

// Scan is what stat says about everything in a folder. Making one reads no file's content.
type Scan struct {
	path string
	root entry
}

type entry struct {
	name     string
	identity identity
	children []entry
	isClosed bool
}

// identity changes whenever a file does. The ctime is what makes it so: no program can put it back.
type identity struct {
	inode, device      uint64
	size, mtime, ctime int64
	uid, gid           uint32
	mode               inode.Mode
}

func identityOf(st *unix.Stat_t) identity {
	return identity{st.Ino, st.Rdev, st.Size, st.Mtim.Nano(), st.Ctim.Nano(), st.Uid, st.Gid, inode.Mode(st.Mode)}
}

func (id identity) appendTo(b []byte) []byte {
	for _, n := range [...]uint64{id.inode, uint64(id.size), uint64(id.mtime), uint64(id.ctime), uint64(id.uid)<<32 | uint64(id.gid), uint64(id.mode)} {
		b = binary.LittleEndian.AppendUint64(b, n)
	}
	return b
}

// ScanDir scans a folder, in parallel. Top-level folders named in hollow are taken to be empty.
func ScanDir(ctx context.Context, path string, hollow ...string) (*Scan, error) {
	scan, err := ScanFile(path)
	if err != nil {
		return nil, err
	}
	scanner := scanner{pool: parallel.NewPool(), hollow: hollow}
	return scan, scanner.fill(ctx, inode.WorkingDir, path+"/.", &scan.root, 0)
}

// ScanReadable is ScanDir for a check that any user may run. It takes the folders that this user
// cannot look into to be empty, and returns their paths in the tree.
func ScanReadable(ctx context.Context, path string, hollow ...string) (scan *Scan, closed []string, err error) {
	if scan, err = ScanFile(path); err != nil {
		return nil, nil, err
	}
	scanner := scanner{pool: parallel.NewPool(), hollow: hollow, skipsClosed: true}
	err = scanner.fill(ctx, inode.WorkingDir, path+"/.", &scan.root, 0)
	return scan, scan.root.closedBelow(""), err
}

func (e *entry) closedBelow(path string) (closed []string) {
	for i := range e.children {
		if child := &e.children[i]; child.isClosed {
			closed = append(closed, path+"/"+child.name)
		} else if len(child.children) > 0 {
			closed = append(closed, child.closedBelow(path+"/"+child.name)...)
		}
	}
	return closed
}

// ScanFile scans a single file, such as a tarball.
func ScanFile(path string) (*Scan, error) {
	var st unix.Stat_t
	if err := unix.Stat(path, &st); err != nil {
		return nil, &fs.PathError{Op: "read", Path: path, Err: err}
	}
	return &Scan{path: path, root: entry{identity: identityOf(&st)}}, nil
}

type scanner struct {
	pool        *parallel.Pool
	hollow      []string
	skipsClosed bool
}

func (s scanner) fill(ctx context.Context, parent inode.FD, name string, folder *entry, depth int) error {
	if depth > object.MaxDepth {
		return object.ErrTooDeep
	}
	dir, err := inode.OpenDir(parent, name)
	if err != nil {
		return err
	}
	defer dir.Close()
	names, err := dir.List()
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	slices.SortFunc(names, func(a, b inode.Name) int { return strings.Compare(a.Name, b.Name) })
	folder.children = make([]entry, len(names))
	var subfolders []*entry
	for i, child := range names {
		var st unix.Stat_t
		if err := unix.Fstatat(int(dir), child.Name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return fmt.Errorf("%s/%s: %w", name, child.Name, err)
		}
		folder.children[i] = entry{name: child.Name, identity: identityOf(&st)}
		if inode.Mode(st.Mode).IsDir() && (depth > 0 || !slices.Contains(s.hollow, child.Name)) {
			subfolders = append(subfolders, &folder.children[i])
		}
	}
	err = parallel.Each(ctx, s.pool, subfolders, func(sub *entry) error {
		err := s.fill(ctx, dir, sub.name, sub, depth+1)
		if s.skipsClosed && errors.Is(err, fs.ErrPermission) {
			sub.children, sub.isClosed = nil, true
			return nil
		}
		return err
	})
	if err != nil && depth < 8 {
		return fmt.Errorf("in %s: %w", strings.TrimSuffix(name, "/."), err)
	}
	return err
}

func (e *entry) each(visit func(*entry)) {
	visit(e)
	for i := range e.children {
		e.children[i].each(visit)
	}
}

// Stamp differs between two scans if anything was changed between them, provided that Settle was
// called after the first.
func (s *Scan) Stamp() object.Checksum {
	hash := sha256.New()
	var record []byte
	s.root.each(func(e *entry) {
		record = append(append(e.identity.appendTo(record[:0]), e.name...), 0)
		hash.Write(binary.LittleEndian.AppendUint32(record, uint32(len(e.children))))
	})
	return object.SumOf(hash)
}

// Settle waits until the filesystem's clock has moved past the newest change in the scan. Content
// that is read afterwards cannot be changed again without getting a new ctime.
func (s *Scan) Settle() {
	var newest int64
	s.root.each(func(e *entry) { newest = max(newest, e.identity.ctime) })
	tick := 20 * time.Millisecond
	if newest%int64(time.Second) == 0 {
		tick = 2 * time.Second // the filesystem counts in whole seconds
	}
	time.Sleep(min(tick, time.Until(time.Unix(0, newest).Add(tick))))
}
