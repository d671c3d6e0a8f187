package edits

import (
	"bytes"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"reconcile/internal/config/accounts"
	"reconcile/internal/node/records"
	"reconcile/internal/pass"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

func accessOf(meta inode.Meta) records.Access {
	return records.Access{UID: meta.UID, GID: meta.GID, Perm: meta.Mode.Perm(), ACL: meta.Xattrs.Get(inode.AccessACL)}
}

func withAccess(meta inode.Meta, access records.Access) inode.Meta {
	meta.UID, meta.GID, meta.Mode = access.UID, access.GID, inode.Regular|inode.Mode(access.Perm)
	if meta.Xattrs = meta.Xattrs.Without(inode.AccessACL); access.ACL != nil {
		meta.Xattrs = meta.Xattrs.With(inode.AccessACL, access.ACL)
	}
	return meta
}

// joinAccess returns who may use a joined account file, or nil if that is not known. If it has been changed
// on the running system, it comes from there whole: a mixture could let in those whom neither side does.
func (c *carry) joinAccess(p *pass.Pass, name string, common, running, own records.AccountFiles) *records.Access {
	before, known1 := common.Access[name]
	now, known2 := running.Access[name]
	kept, known3 := own.Access[name]
	isDeclared := c.truth.decides(name) || c.into.decides(name)
	switch {
	case !known1 || !known2 || !known3:
		return nil
	case reflect.DeepEqual(now, before), isDeclared && now.Perm == before.Perm && reflect.DeepEqual(now.ACL, before.ACL):
		return &kept
	case (!isDeclared || now.UID == kept.UID && now.GID == kept.GID) && c.namesTheSame(now, kept):
		return &now
	}
	p.Note(pass.ResourceOf(c.into.Deployment), fmt.Sprintf("%s keeps its owner and ACL in %s, and its mode is only narrowed; change them after the reboot if need be", name, c.into))
	kept.Perm &= now.Perm
	// What its ACL grants may have been withdrawn. A file that all can read on both sides must stay so.
	if kept.ACL != nil && !bytes.Equal(kept.ACL, now.ACL) {
		kept.Perm &^= 0o033
		if kept.Perm&0o004 == 0 {
			kept.Perm &^= 0o040
		}
	}
	return &kept
}

// namesTheSame reports whether the numbers that a file would gain mean the same accounts in both generations.
func (c *carry) namesTheSame(next, present records.Access) bool {
	running, err1 := accounts.Read(rootpath.Dir(c.truth.Root).ReadFile)
	own, err2 := accounts.Read(rootpath.Dir(c.into.Root).ReadFile)
	users, groups := accounts.NamedIn(next.ACL)
	if next.UID != present.UID || next.GID != present.GID {
		users, groups = append(users, next.UID), append(groups, next.GID)
	}
	return err1 == nil && err2 == nil && maps.Equal(holders(running.Users, users), holders(own.Users, users)) &&
		maps.Equal(holders(running.Groups, groups), holders(own.Groups, groups))
}

// holders returns the accounts that have one of some numbers.
func holders(table accounts.Table, numbers []uint32) map[string]uint32 {
	found := table.Numbers()
	maps.DeleteFunc(found, func(_ string, number uint32) bool { return !slices.Contains(numbers, number) })
	return found
}
