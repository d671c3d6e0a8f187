package policy_test

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"reconcile/internal/ostree/object"
	"reconcile/internal/policy"
	"reconcile/internal/policy/modeltest"
)

// This file has the commands of the machine in memory: each observes, asks policy, and acts.

// killed is the panic that ends a command between two writes.
type killed struct{}

// write comes before each change that is atomic on a real disk.
func (m *machine) write() {
	m.writesLeft--
	if m.writesLeft == 0 {
		panic(killed{})
	}
}

func (m *machine) Run(c modeltest.Command) (out modeltest.Outcome) {
	defer func() {
		if cause := recover(); cause == (killed{}) {
			out = modeltest.Outcome{Killed: true}
		} else if cause != nil {
			panic(cause)
		}
	}()
	m.out = modeltest.Outcome{}
	m.writesLeft = (c.KillAt + 11) / 12
	if m.booted != nil {
		m.boot = m.boot.Observe(m.uptime(), m.booted.ID, m.menu[0].ID)
		m.noteLeft(m.menu[0])
	}
	inStep := true
	switch c.Verb {
	case modeltest.Rollback:
		m.out.Failed = !m.reject(m.menu[0])
		m.out.Rebooted = c.Reboot && !m.out.Failed && m.menu[0] != m.booted
		return m.out
	case modeltest.CarryEdits:
		m.carryLateEdits()
	default:
		if m.judge(c.Sick) || c.Verb == modeltest.Judge {
			return m.out
		}
		inStep = m.apply(c)
	}
	reboot := m.survey().Reboot(m.menu[0].ID, inStep)
	m.out.RebootRefused = reboot.Refused != ""
	m.out.Rebooted = c.Reboot && reboot.Required && reboot.Refused == ""
	return m.out
}

func (m *machine) uptime() policy.Uptime {
	return policy.Uptime{Stamp: strconv.Itoa(m.boots), MenuIsNewer: m.menuIsNewer, Known: m.booted.Recorded || m.booted.history.Left != nil}
}

func (m *machine) survey() policy.Machine {
	s := policy.Machine{Chosen: m.boot.Chosen, MenuIsNewer: m.menuIsNewer}
	if m.booted != nil {
		s.Booted = m.booted.ID
	}
	for _, g := range m.menu {
		s.Menu = append(s.Menu, g.Generation)
	}
	s.Menu = s.Menu.WithVerdicts(m.rejections)
	return s
}

// get returns nil for a generation that the menu lacks.
func (m *machine) get(id policy.ID) *generation {
	if i := slices.IndexFunc(m.menu, func(g *generation) bool { return g.ID == id }); i >= 0 {
		return m.menu[i]
	}
	return nil
}

// resolve finds the generations of a menu, of which one may be new.
func (m *machine) resolve(menu policy.Menu, fresh *generation) (list []*generation) {
	for _, id := range menu.IDs() {
		g := m.get(id)
		if g == nil {
			g = fresh
		}
		list = append(list, g)
	}
	return list
}

func (m *machine) switchTo(list []*generation) {
	if slices.Equal(list, m.menu) {
		return
	}
	m.write()
	m.menu, m.menuIsNewer, m.out.Changed = list, true, true
	if m.booted != nil {
		m.write()
		m.boot = m.boot.Switch(m.uptime(), m.booted.ID, list[0].ID)
	}
}

// judge is true if the running generation has failed its checks.
func (m *machine) judge(sick bool) bool {
	g := m.booted
	switch {
	case g == nil || g.Health != policy.OnTrial:
		return false
	case !sick:
		m.write()
		g.Health = policy.Healthy
		return false
	}
	m.out.Failed = true
	m.out.Rebooted = m.reject(g) && m.survey().Reboot(m.menu[0].ID, true).Refused == ""
	g.Health = policy.Unhealthy
	return true
}

func (m *machine) reject(bad *generation) bool {
	menu, possible := m.survey().RollBack(bad.ID)
	if !possible {
		return false
	}
	m.write()
	others := slices.DeleteFunc(menu.IDs(), func(id policy.ID) bool { return id == bad.ID })
	m.rejections = append(m.rejections, policy.Rejection{Generation: string(bad.ID), Result: bad.Result, Others: others})
	good, wasDefault := m.get(menu.Default()), bad == m.menu[0]
	m.startHistory(bad)
	if wasDefault && good == m.booted {
		m.ownEtc()
	}
	if wasDefault && good != m.booted {
		m.write()
		good.noteCarried(m.booted, m.booted.etc().Edits)
	}
	m.switchTo(m.resolve(menu, nil))
	m.write()
	bad.Recorded, bad.Health = true, policy.Unhealthy
	if wasDefault {
		m.noteLeft(good)
		m.held = !bad.Result.IsZero()
		m.keepUp(good)
	}
	return true
}

func digest(c modeltest.Content) policy.Content {
	system := object.Sum(fmt.Append(nil, c.Image))
	return policy.Content{Base: system, System: system, Result: object.Sum(fmt.Append(nil, c))}
}

// apply is false if the default lacks edits of the running /etc.
func (m *machine) apply(c modeltest.Command) (inStep bool) {
	role := m.manifests.Roles[m.manifests.Label]
	declared := policy.Declared{Prune: c.Prune, Lines: []policy.Line{{Name: role.Deployment, Stateroot: stateroot, IsDefault: true, Keep: m.manifests.Keep}}}
	m.ownEtc()
	m.out.Held = m.holds(digest(role.Content), declared, c.Retry)
	var target *generation
	if !m.out.Held {
		target = m.target(role, declared)
	}
	if target != nil {
		declared.Lines[0].Target = target.Generation
	}
	decision := policy.Decide(m.survey(), declared)
	list := m.resolve(decision.Menu, target)
	inStep = m.get(list[0].ID) == nil || m.carry(list[0]) == nil
	m.out.Failed = !inStep || target == nil && !m.out.Held
	for _, g := range list[1:] {
		m.startHistory(g)
	}
	for _, move := range decision.Dropped {
		m.saveOrphans(m.get(move.ID), list)
	}
	m.switchTo(list)
	m.noteLeft(list[0])
	m.write()
	m.held = m.out.Held
	m.numbers, _ = policy.Remember(m.numbers, m.get(m.survey().Truth(stateroot)).accounts(), m.menu[0].accounts())
	switch {
	case m.out.Held:
		m.keepUp(m.menu[0])
	case target != nil:
		m.layVar(role.Content, c.Prune)
	}
	return inStep
}

func (m *machine) holds(content policy.Content, declared policy.Declared, retry bool) (held bool) {
	s := m.survey()
	line := declared.Lines[0]
	inUse := s.InUse(line, declared.Generations(s)[line.Name].Default())
	m.write()
	m.rejections = slices.DeleteFunc(m.rejections, func(r policy.Rejection) bool {
		if !r.Covers(content) {
			return false
		}
		ruling := s.Rule(r, content, inUse)
		held = held || !retry && ruling == policy.Holds
		return retry || ruling == policy.Ends
	})
	return held
}

// target finds or builds the generation that has what is declared. It is nil if /etc is in the way.
func (m *machine) target(role modeltest.Role, declared policy.Declared) *generation {
	s := m.survey()
	truth := m.get(s.Truth(stateroot))
	tree := m.renumber(role.OS, truth)
	var g *generation
	for _, id := range s.Candidates(declared.Generations(s)[role.Deployment], true) {
		if candidate := m.get(id); g == nil && candidate.image == role.Image && maps.Equal(candidate.tree, tree) {
			g = candidate
		}
	}
	if g != nil {
		if m.carry(g) != nil && g != m.menu[0] {
			return nil
		}
		m.write()
		g.Health = s.TrialOf(g.Generation, role.Checks)
	} else {
		g = m.checkOut(role.Image, tree)
		if role.Checks {
			g.Health = policy.OnTrial
		}
		if truth != nil && m.transfer(policy.Everything, truth, g) != nil {
			return nil
		}
	}
	content := digest(role.Content)
	g.Deployment, g.Recorded, g.System, g.Result, g.declared = role.Deployment, true, content.System, content.Result, role.Content
	m.layEtc(g)
	return g
}

// renumber returns the accounts of a version of the OS, with the numbers that they get here.
func (m *machine) renumber(os int, truth *generation) policy.Numbers {
	var running policy.Numbers
	if truth != nil {
		running = truth.accounts()
	}
	memories := []policy.Numbers{m.numbers}
	for _, g := range m.menu {
		memories = append(memories, g.accounts())
	}
	reserved, tree := policy.Reserved(running, memories...), policy.Numbers{}
	shipped := modeltest.Accounts(os)
	for _, name := range slices.Sorted(maps.Keys(shipped)) {
		if _, isKnown := reserved[name]; !isKnown {
			number := uint32(shipped[name])
			for slices.Contains(slices.Collect(maps.Values(reserved)), number) {
				number++
			}
			reserved[name] = number
		}
		tree[name] = reserved[name]
	}
	return tree
}

// keepUp gives a generation the files that were declared for it.
func (m *machine) keepUp(g *generation) {
	if g.Deployment != "" {
		m.layEtc(g)
		m.layVar(g.declared, false)
	}
}

func (m *machine) layEtc(g *generation) {
	g.app, g.site = modeltest.DeclaredText(g.declared.App), ""
	if g.declared.Site != 0 {
		g.site = modeltest.DeclaredText(g.declared.Site)
	}
}

func (m *machine) layVar(c modeltest.Content, prune bool) {
	m.write()
	put := func(file modeltest.DataFile, text string) {
		if strings.HasPrefix(m.data[file], "data") {
			m.aside = append(m.aside, m.data[file])
		}
		m.data[file] = text
	}
	switch c.Conf {
	case 0:
		if prune {
			put(modeltest.Conf, "")
		}
	case modeltest.FolderAbsent:
		put(modeltest.DB, "")
		put(modeltest.Conf, "")
		m.folderKept = false
	case modeltest.ConfAbsent:
		put(modeltest.Conf, "")
	default:
		put(modeltest.Conf, modeltest.DeclaredText(c.Conf))
	}
}
