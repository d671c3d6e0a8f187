package files

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/rootpath"
)

// mounted lists the folders that show something else than the tree on a running system.
var mounted = []string{"/boot", "/dev", "/ostree", "/proc", "/run", "/sys", "/sysroot", "/tmp"}

// MountOf returns the folder of mounted that a path lies in, or "".
func MountOf(name string) string {
	if i := slices.IndexFunc(mounted, func(dir string) bool { return rootpath.Under(name, dir) }); i >= 0 {
		return mounted[i]
	}
	return ""
}

// Misplaced says why no system can have a composed entry, or returns nil.
func Misplaced(e Entry) *Error {
	switch mount := MountOf(e.Path); {
	case e.Kind == Folder && e.KeepPerm && e.Owner.String() == "":
	case mount != "":
		return &Error{Claim: e.Claims[0], Err: fmt.Errorf("%s lies in %s, where a running system has something else mounted; choose another path", e.Path, mount)}
	case e.Kind != Absent && strings.Contains(e.Path+"/", "/"+durable.TempName+"/") && (rootpath.Under(e.Path, "/etc") || rootpath.Under(e.Path, "/var")):
		return &Error{Claim: e.Claims[0], Err: fmt.Errorf("%s: reconcile prepares files under the name %s; choose another", e.Path, durable.TempName)}
	case e.Path == "/" || slices.Contains([]string{"/etc", "/var", "/usr", "/usr/etc"}, e.Path) && e.Kind != Folder && e.Kind != Existing:
		return &Error{Claim: e.Claims[0], Err: errors.New(e.Path + " cannot be replaced or removed")}
	}
	return nil
}
