package etcmerge

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"path"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// Fingerprints sums up each of the changes of the deployment at root, by path. One that is no longer
// there is left out.
func Fingerprints(root string, changes []Change) (map[string]object.Checksum, error) {
	all := map[string]object.Checksum{}
	for _, c := range changes {
		sum, err := fingerprint(c.Local, c.Exposed, func() (inode.FD, error) { return openRegular(root, c.Path) })
		if err == nil {
			all[c.Path] = sum
		} else if !isGone(err) && (!c.Exposed || isTrouble(err)) {
			return nil, fmt.Errorf("%s: %w", c.Path, err)
		}
	}
	return all, nil
}

// Removal returns the fingerprint that every removal has.
func Removal() object.Checksum {
	sum, _ := fingerprint(inode.Info{}, false, nil) // there is nothing to read
	return sum
}

// Fingerprint sums up one path, in a folder that only root can change.
func Fingerprint(path string) (object.Checksum, error) {
	info, err := inode.Read(path)
	if err != nil {
		return object.Checksum{}, err
	}
	return fingerprint(info, isWritable(info), func() (inode.FD, error) { return filetree.OpenRegular(path) })
}

func fingerprint(info inode.Info, exposed bool, open func() (inode.FD, error)) (object.Checksum, error) {
	hash := sha256.New()
	fmt.Fprintf(hash, "%d:%d %o %q %q\n", info.UID, info.GID, info.Mode, info.Target, info.Xattrs.Own())
	isCostly := exposed && info.Mode.IsRegular() && info.Size > maxRead
	if isCostly {
		fmt.Fprintln(hash, info.Size, info.ModTime)
	}
	if isCostly || !info.Mode.IsRegular() {
		return object.SumOf(hash), nil
	}
	file, err := open()
	if err != nil {
		return object.Checksum{}, err
	}
	defer file.Close()
	_, err = io.Copy(hash, io.LimitReader(file, info.Size))
	return object.SumOf(hash), err
}

func openRegular(root, name string) (inode.FD, error) {
	place, err := placeIn(root, name)
	if err != nil {
		return -1, err
	}
	defer place.Close()
	return inode.Open(place.Dir, place.Name, unix.O_RDONLY|unix.O_NONBLOCK, 0)
}

// placeIn opens the folder of a path in the deployment at root, and follows no symlink on the way.
func placeIn(root, name string) (filetree.Place, error) {
	dir, err := rootpath.Dir(root).OpenDir(path.Dir(name))
	return filetree.Place{Dir: dir, Name: path.Base(name)}, err
}

// CopyOut copies a changed file or symlink of the deployment at root to a new path of the host.
func CopyOut(root string, c Change, to string) error {
	dest, err := filetree.PlaceOf(to)
	if err != nil {
		return err
	}
	defer dest.Close()
	return put(root, c, dest, false)
}

// put replaces dest. What an account has made impossible to copy is linked, which takes no room.
func put(root string, c Change, dest filetree.Place, sync bool) error {
	source, err := placeIn(root, c.Path)
	if err != nil {
		return err
	}
	defer source.Close()
	if rootpath.Under(c.Path, "/usr") {
		return filetree.ReplaceFromCheckout(source, dest, sync)
	}
	if !c.Shared {
		if err := filetree.ReplaceAt(source, dest, sync); !c.mayBeShared() || !errors.Is(err, unix.ENOSPC) {
			return err
		}
	}
	temp := dest.Beside(durable.TempName)
	if err := errors.Join(temp.Remove(), unix.Linkat(int(source.Dir), source.Name, int(temp.Dir), temp.Name, 0)); err != nil {
		return err
	}
	// A rename leaves both names if they are of one file.
	return errors.Join(unix.Renameat(int(temp.Dir), temp.Name, int(dest.Dir), dest.Name), temp.Remove())
}
