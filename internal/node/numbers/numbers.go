// Package numbers keeps an account's number the same for the life of its stateroot.
package numbers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/accounts"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/sys/rootpath"
)

func read(d *sysroot.Deployment) (records.Accounts, error) {
	if d == nil {
		return records.Accounts{}, nil
	}
	db, err := accounts.Read(rootpath.Dir(d.Root).ReadFile)
	return numbersOf(db), err
}

func numbersOf(db accounts.DB) records.Accounts {
	return records.Accounts{Users: db.Users.Numbers(), Groups: db.Groups.Numbers()}
}

// add returns known with those of more that have a number of their own.
func add(known, more records.Accounts) records.Accounts {
	known.Users, known.Groups = policy.Reserved(known.Users, more.Users), policy.Reserved(known.Groups, more.Groups)
	return known
}

// Reserved returns the numbers that a Line's new generation must keep to, so that /var stays right.
// built has the accounts of the stateroot's other new generations.
func Reserved(p *pass.Pass, line *pass.Line, built []accounts.DB) (accounts.DB, error) {
	stateroot := line.Spec.Stateroot
	running, err1 := read(line.Predecessor)
	memory, err2 := p.Records.Accounts(stateroot).Load()
	reserved := add(add(running, numbersOf(p.FirstAccounts[stateroot])), memory)
	// An account may have been made since the last pass on a generation, or before there was a record.
	for _, d := range p.Sysroot.Deployments {
		if d.Stateroot == stateroot {
			older, _ := read(d) // one that is damaged must not hold up its successor
			reserved = add(reserved, older)
		}
	}
	for _, db := range built {
		reserved = add(reserved, numbersOf(db))
	}
	return accounts.DB{Users: accounts.TableOf(reserved.Users), Groups: accounts.TableOf(reserved.Groups)}, errors.Join(err1, err2)
}

// Keep remembers the accounts of a generation that is about to go. Only a task's Run may call it.
func Keep(p *pass.Pass, going *sysroot.Deployment) error {
	last, _ := read(going) // as in Reserved
	return p.Records.Accounts(going.Stateroot).Update(func(memory *records.Accounts) { *memory = add(*memory, last) })
}

// Remember records the numbers that a stateroot has now. Where one had to change, because the
// running /etc says so or has given it to another, the account's folders in /var follow it.
func Remember(ctx context.Context, p *pass.Pass, survey pass.Survey, stateroot *v1.Stateroot) error {
	name := stateroot.Metadata.Name
	truth, front := survey.Deployment(survey.Truth(name)), survey.Deployment(survey.Menu.Front(name))
	if front == nil {
		return nil
	}
	file := p.Records.Accounts(name)
	memory, err1 := file.Load()
	running, err2 := read(truth)
	next, err3 := running, error(nil)
	if front != truth {
		next, err3 = read(front)
	}
	if err := errors.Join(err1, err2, err3); err != nil {
		return err
	}
	users, movedUsers := policy.Remember(memory.Users, running.Users, next.Users)
	groups, movedGroups := policy.Remember(memory.Groups, running.Groups, next.Groups)
	if maps.Equal(users, memory.Users) && maps.Equal(groups, memory.Groups) {
		return nil
	}
	for _, user := range slices.Sorted(maps.Keys(running.Users)) {
		if _, known := memory.Users[user]; !known {
			noteTaken(p, stateroot.ID(), user, running.Users, users)
		}
	}
	f := follower{pass: p, id: stateroot.ID(), generations: []*sysroot.Deployment{truth, front}, known: memory.Folders}
	f.Users, f.Groups = moves(movedUsers), moves(movedGroups)
	f.follow(ctx)
	return p.Try(ctx, pass.Task{Run: func() error {
		return file.Save(records.Accounts{Users: users, Groups: groups, Folders: memory.Folders})
	}})
}

// noteTaken tells of a new user that has the number of one which the running /etc lacks.
func noteTaken(p *pass.Pass, id v1.ID, user string, running, all policy.Numbers) {
	for _, other := range slices.Sorted(maps.Keys(all)) {
		if _, present := running[other]; !present && all[other] == running[user] {
			p.Note(id, fmt.Sprintf("the user %s has the number %d, which %s had, and so owns what that left in /var", user, running[user], other))
		}
	}
}

func moves(changed []policy.Renumbered) (list []accounts.Move) {
	for _, c := range changed {
		list = append(list, accounts.Move{Name: c.Name, From: c.From, To: c.To})
	}
	return list
}
