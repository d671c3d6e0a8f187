package numbers

import (
	"errors"
	"maps"
	"os"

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
	// What has the number of a user who stays may as well be theirs.
	for _, number := range after.Users {
		delete(leaving, number)
	}
	if err := errors.Join(err1, err2); err != nil || len(leaving) == 0 || bad.Stateroot != good.Stateroot {
		return err
	}
	folders := map[string][]string{}
	inVar := p.Sysroot.Var(bad.Stateroot)
	var search func(dir string, depth int)
	search = func(dir string, depth int) {
		entries, _ := os.ReadDir(inVar + dir) // what cannot be read stays unknown
		for _, entry := range entries {
			if !entry.IsDir() {
				continue
			}
			name := dir + "/" + entry.Name()
			info, _ := inode.StatAt(inode.WorkingDir, inVar+name)
			if user, leaves := leaving[info.UID]; leaves {
				folders[user] = append(folders[user], "/var"+name)
			} else if depth < searchDepth && !info.IsExposed() {
				search(name, depth+1)
			}
		}
	}
	search("", 1)
	return p.Records.Accounts(bad.Stateroot).Update(func(memory *records.Accounts) {
		*memory = add(*memory, before)
		if memory.Folders == nil {
			memory.Folders = map[string][]string{}
		}
		maps.Copy(memory.Folders, folders)
	})
}
