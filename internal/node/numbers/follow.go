package numbers

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/accounts"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/pass"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// follower gives accounts' folders in /var their new numbers. Another account may have the old number
// by now, so only the folders that are known to be theirs are touched.
type follower struct {
	accounts.Renumbering
	pass        *pass.Pass
	id          v1.ID
	generations []*sysroot.Deployment
	known       map[string][]string // folders, by user
}

func (f follower) follow(ctx context.Context) {
	inVar := rootpath.Dir(f.pass.Sysroot.Var(f.generations[0].Stateroot))
	for _, name := range f.Names() {
		for _, folder := range f.foldersOf(name) {
			if err := f.reown(ctx, inVar, name, folder); err != nil {
				f.pass.Note(f.id, fmt.Sprintf("not all of %s has the new number of %s: %v", folder, name, err))
			}
		}
	}
}

// foldersOf returns an account's home, the folders that systemd would give it, what the newest
// tree's /var has of it, and those that are on record.
func (f follower) foldersOf(name string) []string {
	folders := slices.Clone(f.known[name])
	for _, d := range f.generations {
		passwd, _ := rootpath.Dir(d.Root).ReadFile("/etc/passwd") // it has just been read
		if home, err := rootpath.Resolve(accounts.Home(passwd, name), rootpath.Dir(d.Root).Readlink); err == nil {
			folders = append(folders, home)
		}
	}
	for _, dir := range []string{"lib", "log", "cache", "spool", "mail"} {
		folders = append(folders, path.Join("/var", dir, name))
	}
	if commit, err := f.pass.Stored(f.generations[len(f.generations)-1].Commit); err == nil {
		shipped, _ := commit.Tree.Get("/var")
		_ = shipped.Walk("/var", func(at string, node *tree.Node) (*tree.Node, error) { // fsck reports a damaged tree
			header, err := node.Header()
			if f.owns(name, header.Meta, func(m accounts.Move) uint32 { return m.To }) {
				folders = append(folders, at)
			}
			return node, err
		})
	}
	var tops []string
	for _, folder := range slices.Sorted(slices.Values(folders)) {
		if rootpath.Under(path.Dir(folder), "/var") && !slices.ContainsFunc(tops, func(top string) bool { return rootpath.Under(folder, top) }) {
			tops = append(tops, folder)
		}
	}
	return tops
}

// owns reports whether a file has the old or the new number of the user or the group of a name.
func (f follower) owns(name string, meta inode.Meta, number func(accounts.Move) uint32) bool {
	has := func(list []accounts.Move, id uint32) bool {
		return id != 0 && slices.ContainsFunc(list, func(m accounts.Move) bool { return m.Name == name && number(m) == id })
	}
	return has(f.Users, meta.UID) || has(f.Groups, meta.GID)
}

func (f follower) reown(ctx context.Context, inVar rootpath.Dir, name, folder string) error {
	dir, err := inVar.OpenDir(strings.TrimPrefix(path.Dir(folder), "/var"))
	if err != nil {
		return nil // it is missing, or lies behind a symlink
	}
	defer dir.Close()
	var st unix.Stat_t
	base := path.Base(folder)
	if unix.Fstatat(int(dir), base, &st, unix.AT_SYMLINK_NOFOLLOW) != nil || !f.owns(name, inode.FromStat(&st), func(m accounts.Move) uint32 { return m.From }) {
		return nil
	}
	count, err := f.Reown(dir, base, true)
	if count == 0 {
		return err
	}
	action := pass.Action{Verb: pass.Own, Target: folder, Reason: name + " has another number now", Details: []string{fmt.Sprintf("paths re-owned: %d", count)}}
	done := f.pass.Try(ctx, pass.Task{Resource: f.id, Actions: []pass.Action{action}, Run: func() error {
		_, err = f.Reown(dir, base, false)
		return nil
	}})
	return errors.Join(done, err)
}
