package files

import (
	"errors"
	"io"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// Disk is a folder on disk that stands for a target's path Prefix. With no Dir, it is empty.
type Disk struct {
	Dir, Prefix string
	// Twin may be another way to Dir, on the mount of the records. No rename crosses a mount.
	Twin string

	folders map[string]folder
}

// folder is what must be known of a path to look below it.
type folder struct {
	exists bool
	// exposed says that an account can change it or a folder above it, even between two system calls.
	exposed bool
}

// NewDisk returns the view of a folder.
func NewDisk(dir, prefix string) *Disk {
	return &Disk{Dir: dir, Prefix: prefix, folders: map[string]folder{}}
}

func (d *Disk) relative(name string) string {
	return strings.TrimPrefix(name, strings.TrimSuffix(d.Prefix, "/"))
}

// HostPath returns where a path of the target is on this host.
func (d *Disk) HostPath(name string) string { return filepath.Join(d.Dir, d.relative(name)) }

// Stat describes a path.
func (d *Disk) Stat(name string) (State, error) {
	if d.Dir == "" {
		return State{}, nil
	}
	if name == d.Prefix {
		return statFile(d.Dir + "/.")
	}
	switch parent, err := d.folder(path.Dir(name)); {
	case err != nil || !parent.exists:
		return State{}, err
	case parent.exposed:
		return d.statExposed(name)
	}
	return statFile(d.HostPath(name))
}

func (d *Disk) folder(name string) (folder, error) {
	if f, known := d.folders[name]; known {
		return f, nil
	}
	state, err := d.Stat(name)
	if err != nil {
		return folder{}, err
	}
	f := folder{state.Mode.IsDir(), state.IsExposed() || name != d.Prefix && d.folders[path.Dir(name)].exposed}
	d.folders[name] = f
	return f, nil
}

func statFile(file string) (State, error) {
	info, err := inode.Read(file)
	info.Xattrs = info.Xattrs.Without(inode.UserMeta)
	return State{info, func() (io.ReadCloser, error) { return filetree.OpenRegular(file) }, file}, err
}

// statExposed works through descriptors. Its State opens the very file that it describes, or none.
func (d *Disk) statExposed(name string) (State, error) {
	inspect := func() (inode.Info, inode.FD, error) {
		place, err := d.place(name)
		if err != nil {
			return inode.Info{}, -1, err
		}
		defer place.Close()
		return inode.Inspect(place.Dir, place.Name)
	}
	info, fd, err := inspect()
	fd.Close()
	if errors.Is(err, fs.ErrNotExist) {
		return State{}, nil
	}
	info.Xattrs = info.Xattrs.Without(inode.UserMeta)
	open := func() (io.ReadCloser, error) {
		now, fd, err := inspect()
		if err == nil && (now.ID != info.ID || !now.SameAccess(info.Meta)) {
			fd.Close()
			return nil, &fs.PathError{Op: "read", Path: name, Err: inode.ErrChanged}
		}
		return fd, err
	}
	return State{info, open, d.HostPath(name)}, err
}

func (d *Disk) openFolder(name string) (inode.FD, error) {
	return rootpath.Dir(d.Dir).OpenDir(d.relative(name))
}

// parentOf takes the top for its own parent.
func (d *Disk) parentOf(name string) string {
	if name == d.Prefix {
		return name
	}
	return path.Dir(name)
}

// place opens the folder that holds a path, through no symlink.
func (d *Disk) place(name string) (filetree.Place, error) {
	base := path.Base(name)
	if name == d.Prefix {
		base = "."
	}
	dir, err := d.openFolder(d.parentOf(name))
	return filetree.Place{Dir: dir, Name: base}, err
}

// nearPlace is place, by way of Twin if that leads to the same folder.
func (d *Disk) nearPlace(name string) (filetree.Place, error) {
	place, err := d.place(name)
	if err != nil || d.Twin == "" {
		return place, err
	}
	twin, err1 := NewDisk(d.Twin, d.Prefix).place(name)
	first, err2 := place.Dir.Stat()
	second, err3 := twin.Dir.Stat()
	if errors.Join(err1, err2, err3) == nil && first.ID == second.ID {
		place, twin = twin, place
	}
	twin.Close()
	return place, nil
}

// shelterName is the folder in which large things are set aside on a filesystem of their own.
const shelterName = ".reconcile-aside"

// shelter returns that folder for a path's filesystem, or "" if an account could get at it.
func (d *Disk) shelter(name string) string {
	top := path.Dir(name)
	for top != d.Prefix {
		here, err1 := d.Stat(top)
		above, err2 := d.Stat(path.Dir(top))
		if err1 != nil || err2 != nil || here.ID.Device != above.ID.Device {
			break
		}
		top = path.Dir(top)
	}
	if f, err := d.folder(top); err != nil || f.exposed {
		return ""
	}
	return d.HostPath(path.Join(top, shelterName))
}

// Names lists a folder.
func (d *Disk) Names(name string) (names []string, err error) {
	f, err := d.folder(name)
	if err != nil || !f.exists {
		return nil, err
	}
	dir, err := d.openFolder(name)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	entries, err := dir.List()
	for _, entry := range entries {
		// An account can give anything the temporary name.
		if entry.Name != durable.TempName || f.exposed {
			names = append(names, entry.Name)
		}
	}
	slices.Sort(names)
	return names, err
}
