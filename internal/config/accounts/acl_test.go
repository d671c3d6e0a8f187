package accounts

import (
	"encoding/hex"
	"testing"

	"reconcile/internal/ostree/tree"
)

func TestRenumberingFollowsACLs(t *testing.T) {
	const name, head, tail = "system.posix_acl_access", "02000000" + "01000600ffffffff", "10000600ffffffff" + "20000000ffffffff"
	// user:500:r--, user:501:rw-, group::---, group:500:r--
	before := head + "02000400f4010000" + "02000600f5010000" + "04000000ffffffff" + "08000400f4010000" + tail
	want := head + "02000600f4010000" + "02000400f5010000" + "04000000ffffffff" + "08000400f4010000" + tail
	root, meta := tree.NewDir(tree.PlainDir), tree.PlainDir
	acl, _ := hex.DecodeString(before)
	meta.Xattrs = meta.Xattrs.With(name, acl)
	if err := root.Put("/private", tree.NewDir(meta)); err != nil {
		t.Fatal(err)
	}
	count, err := Renumbering{Users: []Move{{From: 500, To: 501}, {From: 501, To: 500}}}.Apply(root)
	if err != nil {
		t.Fatal(err)
	}
	folder, _ := root.Get("/private")
	header, _ := folder.Header()
	if got := hex.EncodeToString(header.Xattrs.Get(name)); count != 1 || got != want {
		t.Errorf("%d paths were changed, and the ACL is %s", count, got)
	}
}
