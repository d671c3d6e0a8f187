package accounts

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"reconcile/internal/sys/inode"
)

// Linux keeps an ACL as a version of four bytes and a list of entries, in little-endian order.
type aclEntry struct {
	Tag, Perm uint16
	ID        uint32
}

const (
	aclHeaderSize = 4
	aclEntrySize  = 8
	aclUser       = 2 // the tags of the entries that name an account
	aclGroup      = 8
)

// parseACL returns nothing for what is no ACL.
func parseACL(acl []byte) []aclEntry {
	if len(acl)%aclEntrySize != aclHeaderSize {
		return nil
	}
	entries := make([]aclEntry, len(acl)/aclEntrySize)
	_, _ = binary.Decode(acl[aclHeaderSize:], binary.LittleEndian, entries) // the size fits
	return entries
}

// NamedIn returns the numbers of the users and of the groups that an ACL names.
func NamedIn(acl []byte) (users, groups []uint32) {
	for _, entry := range parseACL(acl) {
		switch entry.Tag {
		case aclUser:
			users = append(users, entry.ID)
		case aclGroup:
			groups = append(groups, entry.ID)
		}
	}
	return users, groups
}

// inACLs renumbers the accounts that a file's ACLs name.
func (r Renumbering) inACLs(xattrs inode.Xattrs) inode.Xattrs {
	for _, name := range []string{inode.AccessACL, inode.DefaultACL} {
		acl := xattrs.Get(name)
		entries := parseACL(acl)
		before := slices.Clone(entries)
		for i, entry := range entries {
			switch entry.Tag {
			case aclUser:
				entries[i].ID = moved(r.Users, entry.ID)
			case aclGroup:
				entries[i].ID = moved(r.Groups, entry.ID)
			}
		}
		if slices.Equal(entries, before) {
			continue
		}
		slices.SortFunc(entries, func(a, b aclEntry) int { return cmp.Or(cmp.Compare(a.Tag, b.Tag), cmp.Compare(a.ID, b.ID)) })
		acl, _ = binary.Append(bytes.Clone(acl[:aclHeaderSize]), binary.LittleEndian, entries) // their size is fixed
		xattrs = xattrs.With(name, acl)
	}
	return xattrs
}
