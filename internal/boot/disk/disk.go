// Package disk makes a disk that boots a sysroot by BIOS and by UEFI. It writes into a file or a
// block device with ordinary tools, and needs neither loop devices nor mounts.
package disk

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"reconcile/internal/sys/subprocess"
)

// The layout: a GPT, GRUB's core image, the EFI system partition, and the root up to the GPT's copy.
const (
	MiB        = 1 << 20
	sectorSize = 512
	coreStart  = 1 * MiB
	efiStart   = 2 * MiB
	rootStart  = 66 * MiB
	endReserve = 1 * MiB
)

var (
	sfdisk = subprocess.Tool{Names: []string{"sfdisk"}, Package: "fdisk (util-linux)"}
	mkfs   = subprocess.Tool{Names: []string{"mkfs.ext4"}, Package: "e2fsprogs"}
)

// Filesystem identifies the root filesystem.
type Filesystem struct{ UUID, Label string }

// NewFilesystem returns a fresh identity.
func NewFilesystem() Filesystem {
	var id [16]byte
	rand.Read(id[:])
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80
	return Filesystem{formatUUID(id[:]), "root"}
}

func formatUUID(id []byte) string {
	return fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:16])
}

// CheckTools says what has to be installed, if anything.
func CheckTools() (err error) {
	for _, tool := range []subprocess.Tool{sfdisk, mkfs, mformat, mcopy, mkimage} {
		_, missing := tool.Find()
		err = errors.Join(err, missing)
	}
	for _, p := range platforms {
		err = errors.Join(err, p.check())
	}
	return err
}

// Content is a sysroot in a folder, with what it will take on ext4.
type Content struct {
	Dir           string
	bytes, inodes int64
}

// Measure measures a sysroot.
func Measure(dir string) (Content, error) {
	c, seen := Content{Dir: dir}, map[uint64]bool{}
	err := filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		var st unix.Stat_t
		if err := errors.Join(err, unix.Lstat(path, &st)); err != nil {
			return err
		}
		if c.bytes += 64; !seen[st.Ino] || st.Mode&unix.S_IFMT == unix.S_IFLNK {
			c.bytes, c.inodes, seen[st.Ino] = c.bytes+(st.Size+4095)&^4095+256, c.inodes+1, true
		}
		return nil
	})
	return c, err
}

// MinimumSize is the size of the smallest disk that holds the content.
func (c Content) MinimumSize() int64 {
	return rootStart + endReserve + (c.bytes+c.bytes/8)/MiB*MiB + 24*MiB
}

// RoomySize leaves room for a second system that shares nothing with the first, and for some data.
func (c Content) RoomySize() int64 { return c.MinimumSize() + c.bytes/MiB*MiB + 256*MiB }

// CheckFits says with figures if a disk is too small.
func (c Content) CheckFits(size int64) error {
	if size < c.MinimumSize() {
		return fmt.Errorf("the disk is too small: it has %s, and the system needs at least %s (%s with room for an upgrade)",
			humanize.IBytes(uint64(size)), humanize.IBytes(uint64(c.MinimumSize())), humanize.IBytes(uint64(c.RoomySize())))
	}
	return nil
}

// Disk is a file or a block device.
type Disk struct {
	Path    string
	Size    int64
	IsBlock bool
}

// Open finds a disk's size, and makes sure that it is not in use.
func Open(path string) (Disk, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return Disk{}, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return Disk{}, fmt.Errorf("the disk %s: %w", path, errors.Unwrap(err))
	}
	d := Disk{Path: path, IsBlock: info.Mode()&fs.ModeType == fs.ModeDevice}
	if !d.IsBlock && !info.Mode().IsRegular() {
		return d, fmt.Errorf("%s is neither a file nor a block device", path)
	}
	// On a block device, this flag asks whether anything has it or a partition of it mounted.
	file, err := os.OpenFile(path, os.O_RDONLY|map[bool]int{true: os.O_EXCL}[d.IsBlock], 0)
	if errors.Is(err, unix.EBUSY) {
		return d, fmt.Errorf("%s is mounted, or otherwise in use; release it first", path)
	} else if err != nil {
		return d, err
	}
	defer file.Close()
	d.Size, err = file.Seek(0, io.SeekEnd)
	return d, err
}

func (d Disk) withFile(flag int, use func(*os.File) error) error {
	file, err := os.OpenFile(d.Path, flag, 0)
	if err != nil {
		return err
	}
	if err = use(file); err == nil && flag != os.O_RDONLY {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

// HoldsData reports whether there is anything where partition tables, filesystems and RAID keep their marks.
func (d Disk) HoldsData() (found bool, err error) {
	err = d.withFile(os.O_RDONLY, func(file *os.File) error {
		for _, start := range []int64{0, max(d.Size-4*MiB, 0)} {
			data, err := io.ReadAll(io.NewSectionReader(file, start, 4*MiB))
			if found = found || !isZero(data); err != nil {
				return err
			}
		}
		return nil
	})
	return found, err
}

func isZero(data []byte) bool {
	return len(data) == 0 || data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1])
}

func (d Disk) rootSize() int64 { return d.Size/MiB*MiB - rootStart - endReserve }

// Write makes the disk one that boots the content. The partition table comes last, and is taken
// back on failure, so that an unfinished disk is not taken for a good one.
func (d Disk) Write(ctx context.Context, content Content, filesystem Filesystem) (err error) {
	if err := errors.Join(content.CheckFits(d.Size), d.checkSectorSize()); err != nil {
		return err
	}
	if err := d.blank(); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, d.blank())
		}
	}()
	inodes := max(3*content.inodes, d.rootSize()/16384)
	_, err = mkfs.Run(ctx, "-q", "-F", "-t", "ext4", "-b", "4096", "-I", "256", "-m", "1", "-N", strconv.FormatInt(inodes, 10), "-U", filesystem.UUID, "-L", filesystem.Label,
		"-E", fmt.Sprintf("offset=%d,nodiscard", rootStart), "-d", content.Dir, d.Path, fmt.Sprintf("%dk", d.rootSize()/1024))
	if err != nil {
		return err
	}
	if err := d.InstallGRUB(ctx, filesystem); err != nil {
		return err
	}
	return d.partition(ctx)
}

func (d Disk) checkSectorSize() error {
	return d.withFile(os.O_RDONLY, func(file *os.File) error {
		if size, err := unix.IoctlGetInt(int(file.Fd()), unix.BLKSSZGET); err == nil && size != sectorSize {
			return fmt.Errorf("%s has sectors of %d bytes; only %d is supported", d.Path, size, sectorSize)
		}
		return nil
	})
}

// blank clears the partition tables and the start of each filesystem.
func (d Disk) blank() error {
	return d.withFile(os.O_WRONLY, func(file *os.File) error {
		return errors.Join(zero(file, 0, rootStart+MiB), zero(file, d.Size-endReserve, endReserve))
	})
}

// zero makes a range read as zeros, by the cheapest means that the disk has.
func zero(file *os.File, start, length int64) error {
	for _, mode := range []uint32{unix.FALLOC_FL_PUNCH_HOLE, unix.FALLOC_FL_ZERO_RANGE} {
		if length == 0 || unix.Fallocate(int(file.Fd()), mode|unix.FALLOC_FL_KEEP_SIZE, start, length) == nil {
			return nil
		}
	}
	zeros := make([]byte, min(length, MiB))
	for done := int64(0); done < length; done += MiB {
		if _, err := file.WriteAt(zeros[:min(length-done, MiB)], start+done); err != nil {
			return err
		}
	}
	return nil
}

// rootPartitionName is how a disk of ours is known again.
const rootPartitionName = "ostree-root"

func (d Disk) partition(ctx context.Context) error {
	program, err := sfdisk.Find()
	if err != nil {
		return err
	}
	script := "label: gpt\n"
	for _, p := range []struct {
		name, kind  string
		start, size int64
	}{
		{"bios-boot", "21686148-6449-6E6F-744E-656564454649", coreStart, efiStart - coreStart},
		{"efi-system", "C12A7328-F81F-11D2-BA4B-00A0C93EC93B", efiStart, rootStart - efiStart},
		{rootPartitionName, "0FC63DAF-8483-4772-8E79-3D69D8477DE4", rootStart, d.rootSize()},
	} {
		script += fmt.Sprintf("start=%d, size=%d, type=%s, name=%s\n", p.start/sectorSize, p.size/sectorSize, p.kind, p.name)
	}
	// With these flags it does not sync every disk of the machine; the kernel is told below.
	cmd := exec.Command(program, "--quiet", "--no-reread", "--no-tell-kernel", "--wipe", "never", "--wipe-partitions", "never", d.Path)
	cmd.Stdin = strings.NewReader(script)
	if _, err := subprocess.Run(ctx, cmd); err != nil {
		return err
	}
	if err := d.writeBootCode(); err != nil {
		return err
	}
	return d.withFile(os.O_RDONLY, func(file *os.File) error {
		_ = unix.IoctlSetInt(int(file.Fd()), unix.BLKRRPART, 0) // files and logical volumes show no partitions
		return nil
	})
}
