package accounts

import (
	"fmt"
	"slices"

	"reconcile/internal/ostree/tree"
)

// Move gives an account of a new tree another number.
type Move struct {
	Name     string
	From, To uint32
	TakenBy  string // the machine's account that has From; empty when the machine has Name itself
}

// Renumbering makes a new tree's numbers agree with a machine's, so that /var stays right.
type Renumbering struct{ Users, Groups []Move }

// Renumber finds the accounts of incoming that the machine numbers differently, and the new ones
// whose number it has given to another.
func Renumber(machine, incoming DB) Renumbering {
	return Renumbering{moves(machine.Users, incoming.Users), moves(machine.Groups, incoming.Groups)}
}

func moves(machine, incoming Table) []Move {
	holders, used := map[uint32]string{}, map[uint32]bool{}
	for _, name := range machine.names {
		holders[machine.ids[name]], used[machine.ids[name]] = name, true
	}
	// Several names may share a number on purpose. They move together, led by one that is known.
	leaders := map[uint32]string{}
	for _, name := range incoming.names {
		id := incoming.ids[name]
		_, leaderKnown := machine.ids[leaders[id]]
		if _, known := machine.ids[name]; !leaderKnown && (known || leaders[id] == "") {
			leaders[id] = name
		}
		used[id] = true
	}
	var list []Move
	for _, name := range incoming.names {
		id := incoming.ids[name]
		switch own, known := machine.ids[name]; {
		case leaders[id] != name || id == 0:
		case known && own != id:
			list = append(list, Move{Name: name, From: id, To: own})
		case !known && holders[id] != "":
			list = append(list, Move{name, id, takeFree(used, id), holders[id]})
		}
	}
	return list
}

// takeFree returns the next unused number. A system account stays one for as long as there is room.
func takeFree(used map[uint32]bool, after uint32) uint32 {
	const firstSystem, firstPerson, nobody = 100, 1000, 65534
	id := after
	for tries := 0; used[id]; tries++ {
		if id++; id == firstPerson && after < firstPerson && tries < firstPerson {
			id = firstSystem
		} else if id == nobody || id == nobody+1 {
			id = nobody + 2
		}
	}
	used[id] = true
	return id
}

// IsEmpty reports whether there is nothing to do.
func (r Renumbering) IsEmpty() bool { return len(r.Users)+len(r.Groups) == 0 }

// Names lists the accounts that move, each once.
func (r Renumbering) Names() (names []string) {
	for _, m := range slices.Concat(r.Users, r.Groups) {
		names = append(names, m.Name)
	}
	return slices.Compact(slices.Sorted(slices.Values(names)))
}

// Describe says what happens to each account.
func (r Renumbering) Describe() []string {
	var lines []string
	describe := func(kind string, list []Move) {
		for _, m := range list {
			if m.TakenBy == "" {
				lines = append(lines, fmt.Sprintf("%s %s is %d in the new tree and stays %d", kind, m.Name, m.From, m.To))
			} else {
				lines = append(lines, fmt.Sprintf("new %s %s gets %d, because %s has %d here", kind, m.Name, m.To, m.TakenBy, m.From))
			}
		}
	}
	describe("user", r.Users)
	describe("group", r.Groups)
	return lines
}

func moved(list []Move, id uint32) uint32 {
	for _, m := range list {
		if m.From == id {
			return m.To
		}
	}
	return id
}

// Apply renumbers a tree in OSTree's shape: its account files, and the owners and ACLs of its files,
// whose modes and capabilities stay as they are. It returns how many files and folders were re-owned.
func (r Renumbering) Apply(root *tree.Node) (reowned int, err error) {
	for _, dir := range []string{"/usr/etc/", "/usr/lib/"} {
		if err := rewrite(root, dir+"passwd", map[int][]Move{idField: r.Users, primaryGroupField: r.Groups}); err != nil {
			return 0, err
		}
		if err := rewrite(root, dir+"group", map[int][]Move{idField: r.Groups}); err != nil {
			return 0, err
		}
	}
	err = root.Walk("", func(_ string, node *tree.Node) (*tree.Node, error) {
		header, err := node.Header()
		meta := header.Meta
		meta.UID, meta.GID, meta.Xattrs = moved(r.Users, meta.UID), moved(r.Groups, meta.GID), r.inACLs(meta.Xattrs)
		if err != nil || meta.SameAccess(header.Meta) && meta.Xattrs.Equal(header.Xattrs) {
			return node, err
		}
		reowned++
		return node.WithMeta(meta)
	})
	return reowned, err
}

func rewrite(root *tree.Node, path string, fields map[int][]Move) error {
	// A symlink leads to the other copy, which must be renumbered only once.
	if target, err := root.Readlink(path); err != nil || target != "" {
		return err
	}
	text, err := root.ReadFile(path)
	lines, changed := parse(text), false
	for _, l := range lines {
		for field, list := range fields {
			if id, valid := l.number(field); valid && moved(list, id) != id {
				l.setNumber(field, moved(list, id))
				changed = true
			}
		}
	}
	if err != nil || !changed {
		return err
	}
	return root.PutText(path, format(lines))
}
