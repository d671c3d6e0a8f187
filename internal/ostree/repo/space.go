package repo

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"sync/atomic"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"
)

// ErrNoSpace says that storing more would eat into the repository's reserve of free space.
var ErrNoSpace = errors.New("not enough free space")

// budget is the space that a transaction may fill.
type budget struct {
	path          string
	blockSize     int64
	free, reserve int64
	used          atomic.Int64
}

var reservePattern = regexp.MustCompile(`^([0-9]{1,6})([MGT])B$`)

func (r *Repo) newBudget() (*budget, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(int(r.objects), &fs); err != nil {
		return nil, err
	}
	b := &budget{path: r.Path, blockSize: fs.Bsize, free: int64(fs.Bavail) * fs.Bsize}
	if os.Geteuid() == 0 {
		b.free = int64(fs.Bfree) * fs.Bsize
	}
	size, percent := r.Config.Get("core", "min-free-space-size"), r.Config.Get("core", "min-free-space-percent")
	if size == "" && percent == "" {
		percent = "3"
	}
	if size != "" {
		match := reservePattern.FindStringSubmatch(size)
		if match == nil {
			return nil, fmt.Errorf("%s: min-free-space-size is %q; write it like 500MB or 2GB", r.path("config"), size)
		}
		count, _ := strconv.ParseInt(match[1], 10, 64)
		b.reserve = count << map[string]int{"M": 20, "G": 30, "T": 40}[match[2]]
	}
	if percent != "" && b.reserve == 0 {
		share, err := strconv.ParseInt(percent, 10, 64)
		if err != nil || share < 0 || share > 99 {
			return nil, fmt.Errorf("%s: min-free-space-percent is %q; it must be from 0 to 99", r.path("config"), percent)
		}
		b.reserve = int64(fs.Blocks) * fs.Bsize / 100 * share
	}
	return b, nil
}

func (b *budget) round(size int64) int64 {
	return (min(size, 1<<56) + b.blockSize - 1) / b.blockSize * b.blockSize
}

func (b *budget) take(size int64) error {
	used := b.used.Add(b.round(size))
	if used <= b.free-b.reserve {
		return nil
	}
	b.giveBack(size)
	return fmt.Errorf("%w in %s: at least %s is needed, %s is free, and %s of that is reserved (core.min-free-space-size or -percent in its config)",
		ErrNoSpace, b.path, humanize.IBytes(uint64(used)), humanize.IBytes(uint64(b.free)), humanize.IBytes(uint64(b.reserve)))
}

func (b *budget) giveBack(size int64) { b.used.Add(-b.round(size)) }
