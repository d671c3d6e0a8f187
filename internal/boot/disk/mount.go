package disk

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/subprocess"
)

var mount = subprocess.Tool{Names: []string{"mount"}, Package: "mount (util-linux)"}

// Root is the root partition of a disk that Write has made.
type Root struct {
	Filesystem
	disk Disk
	size int64
}

// FindRoot returns nil for a disk that is not one of ours. The guest may have grown the partition.
func (d Disk) FindRoot() (root *Root, err error) {
	const thirdEntry, entrySize, superblock = 2*sectorSize + 2*128, 128, rootStart + 1024
	err = d.withFile(os.O_RDONLY, func(file *os.File) error {
		var entry [entrySize]byte
		var block [1024]byte
		_, err1 := file.ReadAt(entry[:], thirdEntry)
		_, err2 := file.ReadAt(block[:], superblock)
		if err := errors.Join(err1, err2); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		first, last := binary.LittleEndian.Uint64(entry[32:]), binary.LittleEndian.Uint64(entry[40:])
		if name := bytes.ReplaceAll(entry[56:], []byte{0}, nil); string(name) == rootPartitionName && first*sectorSize == rootStart && last > first {
			root = &Root{Filesystem{formatUUID(block[0x68:]), strings.TrimRight(string(block[0x78:0x88]), "\x00")}, d, int64(last-first+1) * sectorSize}
		}
		return nil
	})
	return root, err
}

// Mounted runs work on the mounted filesystem. The caller must have a mount namespace of its own:
// then neither the mount nor its loop device outlasts this program, however it ends.
func (r Root) Mounted(ctx context.Context, work func(dir string) error) (err error) {
	dir, err := os.MkdirTemp("", "reconcile-")
	if err != nil {
		return err
	}
	defer os.Remove(dir)
	options := fmt.Sprintf("loop,offset=%d,sizelimit=%d,nodev,nosuid", rootStart, r.size)
	if _, err := mount.Run(ctx, "--no-mtab", "-t", "ext4", "-o", options, r.disk.Path, dir); err != nil {
		return fmt.Errorf("the root filesystem of %s cannot be mounted, which takes root and a loop device: %w", r.disk.Path, err)
	}
	defer func() {
		if unmountErr := unix.Unmount(dir, 0); unmountErr != nil {
			err = errors.Join(err, fmt.Errorf("unmount %s: %w", r.disk.Path, unmountErr))
		}
	}()
	return work(dir)
}
