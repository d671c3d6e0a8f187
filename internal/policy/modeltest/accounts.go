package modeltest

import (
	"maps"
	"slices"
	"strings"
)

// localPrefix starts the name of each account that useradd makes.
const localPrefix = "user"

// holder returns an account other than name that has a number in a generation, or "".
func holder(g Generation, number int, name string) string {
	for _, other := range slices.Sorted(maps.Keys(g.Users)) {
		if other != name && g.Users[other] == number {
			return other
		}
	}
	return ""
}

// accountsClash reports whether the running /etc and the default disagree on a number.
func (m *model) accountsClash() bool {
	next := m.now.next()
	for name, number := range m.now.running().Users {
		if theirs, has := next.Users[name]; has && theirs != number || holder(next, number, name) != "" {
			return true
		}
	}
	return false
}

// userWithTakenNumber returns an account whose number useradd has also given away in a default that
// keeps its own /etc, or "". Files in /var may belong to either, so only a person can choose between them.
func (m *model) userWithTakenNumber() string {
	users := m.now.running().Users
	for _, name := range slices.Sorted(maps.Keys(users)) {
		other := holder(m.now.next(), users[name], name)
		if m.relation == keepsItsOwn && strings.HasPrefix(name, localPrefix) && strings.HasPrefix(other, localPrefix) {
			return name
		}
	}
	return ""
}

// newUserOwnsFiles reports whether a late useradd has taken a number that files of the default have.
func (m *model) newUserOwnsFiles() bool {
	return m.now.isWaiting() && slices.ContainsFunc(m.now.next().Owners, func(owner Owner) bool {
		return m.isNewUser(holder(m.now.running(), owner.Number, owner.Account))
	})
}

// checkAccounts looks at a default that has just been given the running /etc's edits.
func (m *model) checkAccounts() {
	running, next := m.now.running(), m.now.next()
	for _, name := range slices.Sorted(maps.Keys(running.Users)) {
		number, has := next.Users[name]
		isOwed := m.relation == mirrors && strings.HasPrefix(name, localPrefix) || m.isNewUser(name)
		if !has && isOwed {
			m.broken(editsFollow, "%s lacks the account %s", next.ID, name)
		}
		if has && (isOwed || m.relation == mirrors) && number != running.Users[name] {
			m.broken(numbersKept, "%s is %d on the running system, and %d in %s", name, running.Users[name], number, next.ID)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(next.Users)) {
		if other := holder(next, next.Users[name], name); other != "" {
			m.broken(numbersKept, "%s and %s share the number %d in %s", name, other, next.Users[name], next.ID)
		}
	}
	for _, owner := range next.Owners {
		if number, has := next.Users[owner.Account]; !has || number != owner.Number {
			m.broken(filesFollow, "a file of %s belongs to %d in %s, whose accounts are %v", owner.Account, owner.Number, next.ID, next.Users)
		}
	}
}

// isNewUser reports whether useradd has made an account in this boot, and no carry has seen it yet.
func (m *model) isNewUser(name string) bool { return slices.Contains(m.running().newUsers, name) }

// checkNumbers holds a new generation to the numbers that its accounts have had in the stateroot.
func (m *model) checkNumbers(g Generation) {
	for _, name := range slices.Sorted(maps.Keys(Accounts(g.OS))) {
		number, had := g.Users[name], m.numbers[name]
		if slices.Contains(had, number) {
			continue
		}
		if len(had) > 0 {
			m.reach("an account has to change its number")
		}
		isGivenAway := func(old int) bool { return m.given[old] || holder(m.now.running(), old, name) != "" }
		if len(had) > 0 && !slices.ContainsFunc(had, isGivenAway) {
			m.broken(numbersKept, "%s has had %v, and is %d in %s", name, had, number, g.ID)
		}
		for _, other := range slices.Sorted(maps.Keys(m.numbers)) {
			if theirs := m.numbers[other]; len(theirs) == 1 && theirs[0] == number && !m.given[number] {
				m.broken(numbersKept, "%s has got the number of %s, %d, in %s", name, other, number, g.ID)
			}
		}
		m.numbers[name] = append(had, number)
	}
}
