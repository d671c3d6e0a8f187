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

// inACLs renumbers the accounts that a file's ACLs name.
func (r Renumbering) inACLs(xattrs inode.Xattrs) inode.Xattrs {
	for _, name := range []string{inode.AccessACL, inode.DefaultACL} {
		acl := xattrs.Get(name)
		if len(acl)%aclEntrySize != aclHeaderSize {
			continue
		}
		entries := make([]aclEntry, len(acl)/aclEntrySize)
		_, _ = binary.Decode(acl[aclHeaderSize:], binary.LittleEndian, entries) // the size fits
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
