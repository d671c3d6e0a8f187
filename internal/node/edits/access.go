package edits

import (
	"fmt"
	"reflect"

	"reconcile/internal/config/accounts"
	"reconcile/internal/node/records"
	"reconcile/internal/pass"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

const aclName = "system.posix_acl_access"

func accessOf(meta inode.Meta) records.Access {
	return records.Access{UID: meta.UID, GID: meta.GID, Perm: meta.Mode.Perm(), ACL: meta.Xattrs.Get(aclName)}
}

func withAccess(meta inode.Meta, access records.Access) inode.Meta {
	meta.UID, meta.GID, meta.Mode = access.UID, access.GID, inode.Regular|inode.Mode(access.Perm)
	if meta.Xattrs = meta.Xattrs.Without(aclName); access.ACL != nil {
		meta.Xattrs = meta.Xattrs.With(aclName, access.ACL)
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
	case now.UID == kept.UID && now.GID == kept.GID, !isDeclared && c.hasSameOwners(now):
		return &now
	}
	p.Note(pass.ResourceOf(c.into.Deployment), fmt.Sprintf("%s keeps its owner in %s, and its mode is only narrowed; change them after the reboot if need be", name, c.into))
	kept.Perm &= now.Perm
	if kept.ACL != nil {
		kept.Perm, kept.ACL = kept.Perm&^0o070, nil // those bits were the ACL's mask
	}
	return &kept
}

// hasSameOwners reports whether the numbers of a file's owner mean the same accounts in both generations.
func (c *carry) hasSameOwners(file records.Access) bool {
	running, err1 := accounts.Read(rootpath.Dir(c.truth.Root).ReadFile)
	own, err2 := accounts.Read(rootpath.Dir(c.into.Root).ReadFile)
	isSame := func(here, there accounts.Table, id uint32) bool {
		first, second := here.Numbers(), there.Numbers()
		for name := range first {
			if number, known := second[name]; first[name] == id && (!known || number != id) {
				return false
			}
		}
		return true
	}
	return err1 == nil && err2 == nil && isSame(running.Users, own.Users, file.UID) && isSame(running.Groups, own.Groups, file.GID)
}
