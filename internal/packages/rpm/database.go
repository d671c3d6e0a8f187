package rpm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
	"reconcile/internal/sys/subprocess"
)

// Tool is the host's rpm.
var Tool = subprocess.Tool{Names: []string{"rpm"}, Package: "rpm"}

// DatabaseDir is where the database of a tree is kept. Under /usr, each generation has its own.
const DatabaseDir = "/usr/lib/sysimage/rpm"

// databaseDirs are the places where some rpm looks, and databaseFiles the main file of each backend.
var (
	databaseDirs  = []string{DatabaseDir, "/usr/share/rpm", "/var/lib/rpm"}
	databaseFiles = []string{"rpmdb.sqlite", "Packages.db", "Packages"}
)

// Macros are the settings under which the host's rpm works on a new root, whatever its own are.
const Macros = "%_dbpath " + DatabaseDir + "\n%_netsharedpath /proc:/dev\n"

// Installed is what a database lists.
type Installed struct {
	Packages []Package
	// Digest tells two builds of the same version apart, which Packages does not.
	Digest object.Checksum
}

// InstalledIn lists the packages of a tree. One without a database has none.
func InstalledIn(ctx context.Context, root *tree.Node) (Installed, error) {
	for _, dir := range databaseDirs {
		for _, name := range databaseFiles {
			node, err := root.Follow(dir + "/" + name)
			if err != nil {
				return Installed{}, err
			} else if node != nil && !node.IsDir() {
				return query(ctx, node, name)
			}
		}
	}
	return Installed{}, nil
}

// query works on a copy, because even a query makes rpm write beside its database.
func query(ctx context.Context, database *tree.Node, name string) (Installed, error) {
	dir, err := os.MkdirTemp("", "reconcile-")
	if err != nil {
		return Installed{}, err
	}
	defer os.RemoveAll(dir)
	from, err := database.Open()
	if err != nil {
		return Installed{}, err
	}
	defer from.Close()
	to, err := os.Create(filepath.Join(dir, name))
	if err != nil {
		return Installed{}, err
	}
	_, err1 := io.Copy(to, from)
	program, err2 := Tool.Find()
	if err := errors.Join(err1, err2, to.Close()); err != nil {
		return Installed{}, err
	}
	cmd := exec.Command(program, "--dbpath", dir, "--query", "--all", "--nosignature", "--queryformat",
		`%{NAME}-%|EPOCH?{%{EPOCH}:}|%{VERSION}-%{RELEASE}.%{ARCH} %{SHA1HEADER}%{SHA256HEADER}\n`)
	cmd.Env = []string{"LC_ALL=C", "HOME=" + dir}
	output, err := subprocess.Run(ctx, cmd)
	lines := slices.DeleteFunc(strings.Split(output, "\n"), func(line string) bool { return strings.HasPrefix(line, "gpg-pubkey-") })
	slices.Sort(lines)
	output = strings.Join(lines, "\n")
	return Installed{ParsePackages(output), object.Sum([]byte(output))}, err
}

// GatherDatabase moves a root's database to DatabaseDir, and clears the other known places, so that
// a package may own them.
func GatherDatabase(root rootpath.Dir) error {
	home, err := root.Join(DatabaseDir)
	if err != nil {
		return err
	}
	// Where DatabaseDir is a link to the database, the database comes to take the link's place.
	if parent, err := root.Join(filepath.Dir(DatabaseDir)); err != nil {
		return err
	} else if place := filepath.Join(parent, "rpm"); place != home {
		if home = place; os.Remove(place) != nil {
			return fmt.Errorf("cannot replace the link %s", DatabaseDir)
		}
	}
	return errors.Join(os.MkdirAll(home, 0o755), eachOtherPlace(root, func(place string) error {
		if info, err := os.Lstat(place); err == nil && info.IsDir() && backend(place) != "" && backend(home) == "" {
			if err := errors.Join(filetree.Remove(home), filetree.Copy(place, home)); err != nil {
				return err
			}
		}
		return filetree.Remove(place)
	}))
}

func eachOtherPlace(root rootpath.Dir, visit func(hostPath string) error) error {
	for _, place := range databaseDirs[1:] {
		parent, err := root.Join(filepath.Dir(place))
		if err == nil {
			err = visit(filepath.Join(parent, filepath.Base(place)))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func backend(dir string) string {
	for _, name := range databaseFiles {
		if filetree.Exists(filepath.Join(dir, name)) {
			return name
		}
	}
	return ""
}

// SettleDatabase readies a root's database for the root's own rpm, also where /usr is read-only.
func SettleDatabase(root rootpath.Dir) error {
	if err := GatherDatabase(root); err != nil {
		return err
	}
	macros, err1 := root.Join("/usr/lib/rpm/macros.d/macros.zz-reconcile")
	dir, err2 := root.Join(DatabaseDir)
	if err := errors.Join(err1, err2, os.MkdirAll(filepath.Dir(macros), 0o755)); err != nil {
		return err
	}
	// Both a macro and links lead there, since an old rpm reads no macros.d.
	err := eachOtherPlace(root, func(place string) error {
		target, _ := filepath.Rel(filepath.Dir(place), dir) // both are absolute
		return errors.Join(os.MkdirAll(filepath.Dir(place), 0o755), os.Symlink(target, place))
	})
	if err := errors.Join(err, os.WriteFile(macros, []byte("%_dbpath "+DatabaseDir+"\n"), 0o644)); err != nil {
		return err
	}
	database := filepath.Join(dir, databaseFiles[0])
	if log, err := os.Stat(database + "-wal"); !filetree.Exists(database) {
		return nil
	} else if err == nil && log.Size() > 0 {
		return errors.New("rpm left its database with changes that are not written back")
	}
	// In write-ahead mode even a reader writes to files beside the database: it would fail on a
	// read-only /usr, and damage the repository's objects on a writable one. Bytes 18 and 19 of
	// SQLite's header choose the mode, and 1 is the plain one.
	file, err := os.OpenFile(database, os.O_WRONLY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteAt([]byte{1, 1}, 18)
	return errors.Join(err, file.Close(), durable.Remove(database+"-wal"), durable.Remove(database+"-shm"))
}

var failedScriptlet = regexp.MustCompile(`(?m)^.*(scriptlet failed|lua script failed|Error in \S+ scriptlet).*$`)

// CheckOutput finds the failed scriptlets that rpm and dnf mention and then exit 0 over.
func CheckOutput(output string) error {
	if lines := failedScriptlet.FindAllString(output, 5); lines != nil {
		return fmt.Errorf("a package's scriptlet failed:\n  %s", strings.Join(slices.Compact(lines), "\n  "))
	}
	return nil
}
