package modeltest

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"pgregory.net/rapid"
)

// actions returns the steps for rapid, which picks among the keys: a step has as many as its weight.
// It favours the keys that sort first, so the order counts too.
func (m *model) actions() map[string]func(*rapid.T) {
	actions := map[string]func(*rapid.T){"": func(*rapid.T) { m.checkAlways() }}
	for place, step := range []struct {
		name   string
		weight int
		take   func()
	}{
		{"commit", 2, m.commit},
		{"edit", 2, m.edit},
		{"reboot", 1, func() { m.reboot(false) }},
		{"rollback", 1, m.rollbackStep},
		{"apply", 2, m.applyStep},
		{"revert", 2, m.revert},
		{"older-entry", 2, m.olderEntry},
		{"useradd", 2, m.useradd},
		{"fail-check", 3, m.failCheck},
		{"kill", 2, m.kill},
		{"service", 2, m.service},
		{"account", 1, m.account},
		{"rename", 1, m.rename},
		{"relabel", 1, m.relabel},
		{"retry", 1, func() { m.apply(Command{Verb: Apply, Retry: true}) }},
		{"prune", 1, func() { m.apply(Command{Verb: Apply, Prune: true}) }},
		{"ostree-deploy", 1, m.deploy},
	} {
		if slices.Contains(m.survey.without, step.name) {
			continue
		}
		for i := range step.weight {
			actions[fmt.Sprintf("%d.%02d %s", i, place, step.name)] = func(*rapid.T) {
				step.take()
				m.survey.counts["step: "+step.name]++
			}
		}
	}
	return actions
}

func (m *model) draw(label string, least, most int) int {
	return rapid.IntRange(least, most).Draw(m.t, label)
}

func (m *model) flip(label string) bool { return rapid.Bool().Draw(m.t, label) }

// often is true three times in four.
func (m *model) often(label string) bool { return m.flip(label) || m.flip(label+", on second thought") }

func (m *model) applyStep() { m.apply(Command{Verb: Apply, Reboot: m.flip("--reboot")}) }

// publish hands the manifests to the node, which mostly makes a pass before anything else happens.
func (m *model) publish(what string) {
	m.declare(what)
	if m.often("apply") {
		m.applyStep()
	}
}

func (m *model) declare(what string) {
	m.tell("%s: %s and %s, %v", what, m.role().Deployment, m.role().Overlay, m.role().Content)
	m.history = append(m.history, m.role().Content)
	m.machine.Declare(m.manifests)
}

func (m *model) commit() {
	m.change()
	m.publish("commit")
}

func (m *model) change() {
	c := &m.role().Content
	if m.now.Held && m.flip("the same system with another file") {
		c.App = c.App%3 + 1
		return
	}
	for range m.draw("changes", 1, 3) {
		switch rapid.SampledFrom([]string{"os", "conf", "app", "os", "site", "arg", "usr", "checks", "os"}).Draw(m.t, "change") {
		case "os":
			c.OS = (c.OS+m.draw("os", 0, LastOS-2))%LastOS + 1
		case "arg":
			c.Arg = 3 - c.Arg
		case "usr":
			c.Usr = (c.Usr + 1) % 3
		case "checks":
			c.Checks = !c.Checks
		case "app":
			c.App = c.App%3 + 1
		case "site":
			c.Site = (c.Site + m.draw("site", 1, 2)) % 3
		case "conf":
			c.Conf = (c.Conf + m.draw("conf", 1, FolderAbsent)) % (FolderAbsent + 1)
		}
	}
}

func (m *model) revert() {
	if len(m.history) < 2 {
		m.t.Skip("there is nothing to revert")
	}
	earlier := m.history[:len(m.history)-1]
	rejected := slices.DeleteFunc(slices.Clone(earlier), func(c Content) bool { return m.rejections[c].stands == no })
	if len(rejected) > 0 && m.flip("to what was rejected") {
		earlier = rejected
	}
	m.role().Content = earlier[len(earlier)-m.draw("commits back", 1, len(earlier))]
	m.publish("revert")
}

func (m *model) rename() {
	if m.flip("overlay") {
		m.role().Overlay = rapid.SampledFrom([]string{"files", "config"}).Draw(m.t, "name")
	} else {
		m.role().Deployment = rapid.SampledFrom([]string{"main", "os", "spare"}).Draw(m.t, "name")
	}
	m.publish("rename")
}

func (m *model) relabel() {
	m.manifests.Label = 1 - m.manifests.Label
	m.publish("relabel")
}

func (m *model) rollbackStep() {
	if len(m.now.Menu) == 1 && m.often("skip") {
		m.t.Skip("there is nothing to return to")
	}
	m.rollback(Command{Verb: Rollback, Reboot: m.flip("--reboot")})
	if m.flip("apply") {
		m.applyStep()
	}
}

func (m *model) failCheck() {
	if m.now.running().Health != OnTrial && m.now.next().Health != OnTrial {
		m.t.Skip("nothing is on trial")
	}
	if m.now.running().Health != OnTrial {
		m.reboot(false)
	}
	if m.now.running().Health != OnTrial {
		return
	}
	c := Command{Verb: Judge, Sick: true}
	// A pass judges first, and goes no further if that rolls back.
	if !m.now.isWaiting() && m.hasFallback(m.now) == yes && m.flip("in a pass") {
		c.Verb = Apply
	}
	m.judge(c)
}

func (m *model) kill() {
	c := Command{KillAt: 100 - m.draw("percent left", 0, 99)}
	c.Verb = rapid.SampledFrom([]Verb{Apply, Rollback, Apply, CarryEdits}).Draw(m.t, "verb")
	switch c.Verb {
	case Rollback:
		m.rollback(c)
	case CarryEdits:
		m.carryEdits(c)
	default:
		if m.often("commit") {
			m.change()
			m.declare("commit")
		}
		c.Retry = !m.often("without --retry")
		c.Prune = !m.often("without --prune")
		m.apply(c)
	}
}

// run runs a command, and looks at what it has left.
func (m *model) run(c Command) Outcome {
	out := m.machine.Run(c)
	m.look()
	m.killed = out.Killed
	m.unseen = out.Killed && (m.unseen || m.switched())
	m.bootUnseen = m.bootUnseen && out.Killed
	words := append([]string{string(c.Verb)}, c.Flags()...)
	for _, remark := range []struct {
		applies bool
		text    string
	}{{c.Sick, "(a check fails)"}, {out.Killed, fmt.Sprintf("(killed at %d%%)", c.KillAt)}, {out.Failed, "(failed)"}, {out.Held && c.Verb == Apply, "(held)"}, {out.Rebooted, "(reboots)"}} {
		if remark.applies {
			words = append(words, remark.text)
		}
	}
	words = append(words, "->")
	for _, g := range m.now.Menu {
		words = append(words, g.ID)
	}
	m.story = append(m.story, strings.Join(words, " "))
	if out.Killed {
		m.reach("killed " + string(c.Verb))
	}
	if out.Killed && m.switched() {
		m.reach("killed after the switch")
	}
	return out
}

// finish checks what always holds, and then gives a command the reboot that it asked for.
func (m *model) finish(out Outcome) {
	m.checkAlways()
	if !m.now.isWaiting() && m.chosen == yes {
		m.chosen = maybe
	}
	if out.Rebooted {
		m.reboot(false)
	}
}

func (m *model) olderEntry() {
	if len(m.now.Menu) == 1 {
		m.t.Skip("there is no older entry")
	}
	m.reboot(true)
}

func (m *model) reboot(older bool) {
	if !m.flip("without the shutdown unit") {
		m.carryEdits(Command{Verb: CarryEdits})
	}
	entry := 0
	if older && len(m.now.Menu) > 1 {
		entry = m.draw("entry", 1, len(m.now.Menu)-1)
	}
	m.tell("boot entry %d, %s", entry, m.now.Menu[entry].ID)
	m.machine.Boot(entry)
	m.look()
	m.running().wasBooted = true
	m.running().atBoot = m.running().edits
	m.running().newUsers = nil
	m.bootUnseen = m.unseen
	m.relation, m.chosen = mirrors, no
	if entry > 0 {
		m.relation, m.chosen = keepsItsOwn, yes
	}
}

func (m *model) edit() {
	running := m.now.running()
	file := rapid.SampledFrom([]File{Local, Shipped, Site, App, Other, Clash}).Draw(m.t, "file")
	// Left to chance, a conflict would seldom come late, and once there it would stay for long.
	if (m.now.next().OS == ClashingOS && m.now.isWaiting() || running.Etc[Clash] != "") && m.flip("the clashing file") {
		file = Clash
	}
	if file == Clash && running.OS == ClashingOS || file == Site && isDeclared(running.Etc[Site]) {
		file = Local
	}
	text := fmt.Sprint("edit ", m.clock)
	switch {
	case file == App:
		text = fmt.Sprint("drift ", m.clock)
	case running.Etc[file] == "" || file != Clash && !m.flip("remove"):
		m.edits[text] = true
	case file == Shipped && m.flip("restore"):
		text = ShippedText(running.OS)
	default:
		text = ""
	}
	m.tell("edit /etc/%s: %q", file, text)
	delete(m.edits, running.Etc[file])
	m.machine.Edit(file, text)
	m.look()
	if file != App {
		m.running().edits[file] = []string{editIn(m.now.running(), file)}
		m.running().touched[file] = true
	}
	m.followUp()
}

// followUp makes it likelier that a pass meets a late edit before the reboot does.
func (m *model) followUp() {
	if (m.now.isWaiting() || m.now.Held) && m.flip("apply") {
		m.applyStep()
	}
}

func (m *model) useradd() {
	// As useradd does, it goes by the running /etc alone.
	taken := slices.Collect(maps.Values(m.now.running().Users))
	number := rapid.SampledFrom([]int{600, 1000}).Draw(m.t, "range")
	for slices.Contains(taken, number) {
		number++
	}
	name := fmt.Sprint(localPrefix, m.clock)
	m.tell("useradd %s, %d", name, number)
	m.machine.AddUser(name, number)
	m.look()
	m.edits[name] = true
	m.given[number] = true
	m.running().newUsers = append(m.running().newUsers, name)
	m.followUp()
}

func (m *model) service() {
	file := rapid.SampledFrom([]DataFile{DB, Conf}).Draw(m.t, "file")
	text := fmt.Sprint("data ", m.clock)
	hasText := func(c Content) bool { return c.Conf != 0 && c.Conf < ConfAbsent }
	if file == Conf && (hasText(m.role().Content) || slices.ContainsFunc(m.next().contents, hasText)) {
		text = fmt.Sprint("drift ", m.clock)
	} else {
		m.data[text] = true
	}
	m.tell("the service writes %s: %q", file, text)
	delete(m.data, m.now.Data[file])
	m.machine.WriteData(file, text)
	m.look()
}

func (m *model) account() {
	trick := Tidy
	if m.now.Spoiled == "" || m.flip("another") {
		trick = rapid.SampledFrom([]Trick{FolderForFile, LinkForOwned, LinkForFolder, HardLink, LinkForFile}).Draw(m.t, "trick")
	}
	m.tell("the account leaves %s", trick)
	m.machine.Spoil(trick)
	m.look()
}

func (m *model) deploy() {
	retain := m.flip("--retain")
	m.machine.Deploy(retain)
	m.look()
	m.tell("ostree admin deploy, retain %t -> %s", retain, m.now.next().ID)
	m.relation = mirrors
	if m.bootUnseen {
		m.chosen = maybe // nothing may be left to tell which default the machine started with
	}
	m.unseen = true
	m.adoptEdits(m.now.next())
	m.next().edits[Site] = append(m.next().edits[Site], m.running().edits[Site]...)
	// What the other tool drops is beyond any promise.
	maps.DeleteFunc(m.edits, func(edit string, _ bool) bool { return m.isKept(edit) != yes })
	for _, g := range m.before.Menu {
		if _, stays := m.now.find(g.ID); !stays && m.generations[g.ID].unfinished {
			for _, number := range g.Users {
				m.given[number] = true
			}
		}
	}
}
