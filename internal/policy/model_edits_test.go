package policy_test

import (
	"errors"
	"maps"
	"slices"

	"reconcile/internal/ostree/object"
	"reconcile/internal/policy"
	"reconcile/internal/policy/modeltest"
)

// This file moves edits between the generations of the machine in memory.

var (
	errConflict = errors.New("a local file is a folder in the new tree")
	errClash    = errors.New("the tree numbers accounts otherwise than the running /etc")
)

func (g *generation) etc() policy.Etc {
	edits := make(policy.Edits, len(g.edits))
	for path, text := range g.edits {
		edits[path] = object.Sum([]byte(path + text))
	}
	return policy.Etc{ID: g.ID, Edits: edits, History: g.history}
}

func (g *generation) noteCarried(from *generation, edits policy.Edits) {
	g.Recorded, g.CarriedFrom, g.carried, g.noted = true, from.ID, edits, false
}

// ownEtc notes that a generation which has run is no longer kept in step with another.
func (m *machine) ownEtc() {
	if m.booted != nil {
		m.booted.CarriedFrom, m.booted.carried = "", nil
	}
}

// noteLeft records which edits a generation has passed on to a successor that has become the default.
func (m *machine) noteLeft(successor *generation) {
	if from := m.get(successor.CarriedFrom); from != nil && !successor.noted {
		m.write()
		from.history.Left = successor.carried
		m.write()
		successor.noted = true
	}
}

// startHistory notes the edits with which another tool has made a generation.
func (m *machine) startHistory(g *generation) {
	if g != m.booted && g.history.Left == nil {
		m.write()
		g.history.Left = g.etc().Edits
	}
}

func (m *machine) carryLateEdits() {
	m.ownEtc()
	err := m.carry(m.menu[0])
	m.out.Failed = err != nil
	for _, g := range m.menu[1:] {
		m.startHistory(g)
	}
	m.noteLeft(m.menu[0])
	if menu, possible := m.survey().Postpone(); possible && errors.Is(err, errClash) {
		m.switchTo(m.resolve(menu, nil))
	}
}

func (m *machine) carry(into *generation) error {
	s := m.survey()
	if how := s.CarryTo(into.ID); how != policy.Nothing {
		return m.transfer(how, m.get(s.Truth(stateroot)), into)
	}
	return nil
}

func (m *machine) transfer(how policy.Carry, truth, into *generation) (err error) {
	offered := truth.etc()
	var before policy.Edits
	if how == policy.SinceCarried {
		before = into.carried
	}
	t := how.Transfer(offered, into.etc(), before)
	if how == policy.SinceCarried && maps.Equal(offered.Edits, into.carried) {
		return nil
	}
	if slices.Contains(t.Copy, passwd) && clashes(truth.accounts(), into.tree) {
		return errClash
	}
	m.setAside(into, t.Displaced)

	m.write()
	for _, path := range t.Revert {
		delete(into.edits, path)
		if path == passwd {
			into.users = nil
		}
	}
	carried := maps.Clone(offered.Edits)
	for _, path := range t.Copy {
		switch {
		case path == passwd:
			into.setUsers(truth.users, into.tree)
			merged := into.etc().Edits[passwd]
			t.History.Merged[passwd], t.History.Left[passwd] = merged, merged
		case path == paths[modeltest.Clash] && into.image.OS == modeltest.ClashingOS:
			delete(t.History.Received, path)
			delete(t.History.Left, path)
			delete(carried, path)
			err = errConflict
		default:
			into.edits[path] = truth.edits[path]
		}
	}
	if err != nil && m.get(into.ID) == nil {
		return err
	}
	m.write()
	into.noteCarried(truth, carried)
	into.history = t.History
	return err
}

func clashes(running, tree policy.Numbers) bool {
	for name, number := range tree {
		for other, theirs := range running {
			if (name == other) != (number == theirs) {
				return true
			}
		}
	}
	return false
}

func (m *machine) saveOrphans(going *generation, staying []*generation) {
	var others []policy.Etc
	for _, g := range staying {
		others = append(others, g.etc())
	}
	m.setAside(going, policy.Orphans(going.etc(), others))
	m.numbers = policy.Reserved(m.numbers, going.accounts())
}

func (m *machine) setAside(from *generation, paths []string) {
	for _, path := range paths {
		m.write()
		if path == passwd {
			m.aside = slices.AppendSeq(m.aside, maps.Keys(from.users))
		} else {
			m.aside = append(m.aside, from.edits[path])
		}
	}
}
