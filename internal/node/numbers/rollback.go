package numbers

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/sys/inode"
)

// searchDepth reaches /var/lib/SERVICE/data.
const searchDepth = 3

// NoteRollback records the folders in /var of the users that a rollback takes away, while they can
// still be told by their number. Only a task's Run may call it.
func NoteRollback(p *pass.Pass, bad, good *sysroot.Deployment) error {
	before, err1 := read(bad)
	after, err2 := read(good)
	leaving := map[uint32]string{}
	for name, number := range before.Users {
		if _, stays := after.Users[name]; !stays && number != 0 {
			leaving[number] = name
		}
	}
	if err := errors.Join(err1, err2); err != nil || len(leaving) == 0 || bad.Stateroot != good.Stateroot {
		return err
	}
	folders := findFolders(p.Sysroot.Var(bad.Stateroot), leaving)
	// What has the number of a user who stays may as well be theirs.
	for _, heir := range slices.Sorted(maps.Keys(after.Users)) {
		number := after.Users[heir]
		if user := leaving[number]; folders[user] != nil {
			if before.Users[heir] != number {
				p.Note(pass.ResourceOf(good), fmt.Sprintf("the user %s goes, and %s has its number %d in %s, and so owns %s",
					user, heir, number, good, strings.Join(folders[user], ", ")))
			}
			delete(folders, user)
		}
	}
	return p.Records.Accounts(bad.Stateroot).Update(func(memory *records.Accounts) {
		*memory = add(*memory, before)
		if memory.Folders == nil {
			memory.Folders = map[string][]string{}
		}
		maps.Copy(memory.Folders, folders)
	})
}

// findFolders returns the topmost folders in /var of each of some users.
func findFolders(inVar string, users map[uint32]string) map[string][]string {
	folders := map[string][]string{}
	var search func(dir string, depth int)
	search = func(dir string, depth int) {
		entries, _ := os.ReadDir(inVar + dir) // what cannot be read stays unknown
		for _, entry := range entries {
			if !entry.IsDir() {
				continue
			}
			name := dir + "/" + entry.Name()
			info, _ := inode.StatAt(inode.WorkingDir, inVar+name)
			if user, found := users[info.UID]; found {
				folders[user] = append(folders[user], "/var"+name)
			} else if depth < searchDepth && !info.IsExposed() {
				search(name, depth+1)
			}
		}
	}
	search("", 1)
	return folders
}
