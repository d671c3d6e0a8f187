package policy_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"reconcile/internal/policy"
	"reconcile/internal/policy/modeltest"
)

// TestModel holds the decisions to the promises, on a machine that exists only in memory.
func TestModel(t *testing.T) {
	modeltest.Check(t, 10_000, 30, func(_ *rapid.T, manifests modeltest.Manifests) modeltest.Machine {
		m := &machine{manifests: manifests}
		m.Run(modeltest.Command{Verb: modeltest.Apply})
		m.Boot(0)
		return m
	})
}

// machine does what policy decides, with engines that never go wrong. This file has what people and
// services do to it.
type machine struct {
	manifests modeltest.Manifests

	menu        []*generation
	booted      *generation
	made, boots int
	menuIsNewer bool
	data        [modeltest.DataFiles]string
	folderKept  bool

	// The records.
	boot       policy.Boot
	rejections []policy.Rejection
	numbers    policy.Numbers
	held       bool
	aside      []string

	// The command that is running.
	writesLeft int
	out        modeltest.Outcome
}

const stateroot = "edge"

type generation struct {
	policy.Generation
	image    modeltest.Image
	declared modeltest.Content
	tree     policy.Numbers // the accounts of its OS, as its files have them

	edits     map[string]string // by path; a declared file hides an edit, but leaves it here
	users     policy.Numbers    // nil while passwd is the tree's
	app, site string            // the declared files

	history policy.History
	carried policy.Edits
	noted   bool // carried is in the history of the generation that it came from
}

var paths = func() (all [modeltest.Files]string) {
	for file := range modeltest.Files {
		all[file] = "/etc/" + file.String()
	}
	return all
}()

const passwd = "/etc/passwd"

func (g *generation) accounts() policy.Numbers {
	if g.users == nil {
		return g.tree
	}
	return g.users
}

func (g *generation) text(file modeltest.File) string {
	text, isEdited := g.edits[paths[file]]
	switch {
	case file == modeltest.App:
		return g.app
	case file == modeltest.Site && g.site != "":
		return g.site
	case file == modeltest.Shipped && !isEdited:
		return modeltest.ShippedText(g.image.OS)
	}
	return text
}

func (m *machine) Observe() modeltest.State {
	s := modeltest.State{Booted: string(m.booted.ID), Held: m.held, Aside: m.aside, Data: m.data, FolderKept: m.folderKept}
	for _, g := range m.menu {
		seen := modeltest.Generation{ID: string(g.ID), Image: g.image, Health: modeltest.Health(g.Health), Users: map[string]int{}}
		for file := range modeltest.Files {
			seen.Etc[file] = g.text(file)
		}
		for name, number := range g.accounts() {
			seen.Users[name] = int(number)
		}
		for _, name := range slices.Sorted(maps.Keys(g.tree)) {
			seen.Owners = append(seen.Owners, modeltest.Owner{Account: name, Number: int(g.tree[name])})
		}
		s.Menu = append(s.Menu, seen)
	}
	return s
}

func (m *machine) Declare(manifests modeltest.Manifests) { m.manifests = manifests }

func (m *machine) Boot(entry int) {
	m.booted = m.menu[entry]
	m.boots++
	m.menuIsNewer = false
}

func (m *machine) Edit(file modeltest.File, text string) {
	g, unedited := m.booted, ""
	if file == modeltest.Shipped {
		unedited = modeltest.ShippedText(g.image.OS)
	}
	switch {
	case file == modeltest.App:
		g.app = text
	case text == unedited:
		delete(g.edits, paths[file])
	default:
		g.edits[paths[file]] = text
	}
}

func (m *machine) AddUser(name string, number int) {
	m.booted.setUsers(policy.Numbers{name: uint32(number)}, m.booted.accounts())
}

// setUsers edits passwd to have all these accounts. Of two with one name, the first counts.
func (g *generation) setUsers(first, second policy.Numbers) {
	g.users = policy.Numbers{}
	maps.Copy(g.users, second)
	maps.Copy(g.users, first)
	g.edits[passwd] = fmt.Sprint(g.users)
}

func (m *machine) WriteData(file modeltest.DataFile, text string) {
	m.data[file] = text
	m.folderKept = true
}

// Spoil does nothing, since no decision depends on it.
func (m *machine) Spoil(modeltest.Trick) {}

func (m *machine) Deploy(retain bool) {
	g := m.checkOut(modeltest.Image{OS: modeltest.ForeignOS}, nil)
	g.edits, g.users = maps.Clone(m.booted.edits), m.booted.users
	g.app, g.site = m.booted.app, m.booted.site
	if !retain {
		m.menu = []*generation{m.booted}
	}
	m.menu = slices.Insert(m.menu, 0, g)
	m.menuIsNewer = true
}

func (m *machine) checkOut(image modeltest.Image, tree policy.Numbers) *generation {
	m.made++
	id := policy.ID(fmt.Sprint("G", m.made))
	return &generation{Generation: policy.Generation{ID: id, Stateroot: stateroot}, image: image, tree: tree, edits: map[string]string{}}
}
