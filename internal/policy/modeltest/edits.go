package modeltest

import (
	"maps"
	"slices"
	"strings"
)

// relation says what a default that is not running gets from the running /etc.
type relation int

const (
	mirrors     relation = iota // it waits for a reboot: all edits, and no others
	keepsItsOwn                 // after a rollback, or a boot into an older entry: only the edits made since
)

// removed is the edit that takes a shipped file away. No edit at all is "".
const removed = "removed"

// edits holds what each file may have been edited to. That is one thing, unless a declared file hides
// it, and a step has left a choice since.
type edits [App][]string

// etc is what the model remembers about a generation's /etc.
type etc struct {
	edits edits
	// settled is the edits when they were last carried in or out, and atBoot when it last started, if
	// that was later. touched says what people have edited since it was settled, and newUsers
	// whom they have added since either.
	settled, atBoot edits
	touched         [App]bool
	newUsers        []string
}

func (e *etc) settle() {
	*e = etc{edits: e.edits, settled: e.edits, atBoot: e.edits}
}

// passOn notes that the running /etc has been carried. A command that was killed may not remember it.
func (m *model) passOn() {
	touched := m.running().touched
	m.running().settle()
	if m.killed {
		m.running().touched = touched
	}
}

func isDeclared(text string) bool { return strings.HasPrefix(text, "declared ") }

// editIn returns how a file differs from the generation's own OS.
func editIn(g Generation, file File) string {
	switch text := g.Etc[file]; {
	case file == Shipped && text == "":
		return removed
	case text == ShippedText(g.OS):
		return ""
	default:
		return text
	}
}

// adoptEdits takes a generation's /etc as it is. To another tool, a declared file is one more edit.
func (m *model) adoptEdits(g Generation) {
	known := m.generations[g.ID]
	for file := range App {
		known.edits[file] = []string{editIn(g, file)}
	}
	known.settle()
}

func union(a, b []string) []string {
	all := slices.Concat(a, b)
	slices.Sort(all)
	return slices.Compact(all)
}

// carried returns what a file of the default may be after a carry that has run to its end.
func (m *model) carried(file File, own []string) []string {
	from := m.running()
	running := from.edits[file]
	switch {
	case m.relation == mirrors:
		return running
	case !slices.Equal(running, from.settled[file]) && !slices.Equal(running, from.atBoot[file]) && from.touched[file]:
		m.reach("an edit is carried to a default that keeps its own")
		return running
	case from.touched[file]:
		// It was edited before a boot that no carry preceded, or edited and put back.
		return union(own, running)
	}
	return own
}

// checkEdits compares every /etc with what the latest command should have left. With complete, that
// includes all of the carry into the default; without, any part of it.
func (m *model) checkEdits(complete bool) {
	running := m.running()
	for index, g := range m.now.Menu {
		known := m.generations[g.ID]
		old, existed := m.before.find(g.ID)
		isCarriedTo := index == 0 && known != running
		for file := range App {
			allowed := known.edits[file]
			switch {
			case known == running:
			case isCarriedTo && complete && (!existed || !m.mayHide(file, old)):
				allowed = m.carried(file, allowed)
			case isCarriedTo:
				allowed = union(allowed, m.carried(file, allowed))
			case !known.wasBooted, !complete, g.ID == m.before.next().ID:
				// A pass may have carried to it before it chose another, or been stopped before the switch.
				allowed = union(allowed, running.edits[file])
			}
			if g.OS == ForeignOS && known != running && file == Site {
				allowed = union(allowed, []string{m.now.running().Etc[Site], g.Etc[Site]})
			}
			known.edits[file] = m.checkEdit(g, file, allowed)
		}
		if !existed || isCarriedTo && complete && m.relation == mirrors {
			known.settle()
		}
	}
	if complete && m.now.isWaiting() {
		m.checkAccounts()
		m.passOn()
	}
}

// mayHide reports whether a declared file stands at either end of a carry. It wins over the edit, which
// need not follow then, but must still be kept.
func (m *model) mayHide(file File, into Generation) bool {
	return isDeclared(into.Etc[file]) || isDeclared(m.before.running().Etc[file])
}

// checkEdit returns what is known of an edit once the file has been seen.
func (m *model) checkEdit(g Generation, file File, allowed []string) []string {
	got := editIn(g, file)
	if isDeclared(got) {
		return allowed
	}
	if !slices.Contains(allowed, got) {
		m.broken(editsFollow, "the edit of /etc/%s in %s is %q, and should be one of %q", file, g.ID, got, allowed)
	}
	return []string{got}
}

// mayConflict reports whether the running /etc has a file where this version of the OS has a folder.
func (m *model) mayConflict(os int) bool {
	return os == ClashingOS && m.now.running().Etc[Clash] != ""
}

// carryMustFail reports whether the default is owed an edit that it cannot take.
func (m *model) carryMustFail() bool {
	return m.mayConflict(m.now.next().OS) && !slices.Contains(m.carried(Clash, []string{""}), "")
}

func (m *model) isKept(edit string) (answer certainty) {
	if slices.Contains(m.now.Aside, edit) {
		return yes
	}
	for _, g := range m.now.Menu {
		_, isUser := g.Users[edit]
		hidden := m.generations[g.ID].edits[Site]
		switch {
		case isUser, slices.Contains(g.Etc[:], edit), len(hidden) == 1 && hidden[0] == edit:
			return yes
		case slices.Contains(hidden, edit):
			answer = maybe
		}
	}
	return answer
}

func (m *model) checkEditsKept() {
	for _, edit := range slices.Sorted(maps.Keys(m.edits)) {
		if m.isKept(edit) == no {
			m.broken(editsKept, "%q is in no generation, and status does not name it as set aside", edit)
			delete(m.edits, edit)
		}
	}
	if len(m.now.Aside) > len(m.before.Aside) {
		m.reach("something is set aside")
	}
}

// carryEdits is what the shutdown unit does.
func (m *model) carryEdits(c Command) {
	clashes := m.accountsClash()
	out := m.run(c)
	waiting := m.before.next()
	mayFail := clashes || m.mayConflict(waiting.OS)
	if m.switched() {
		m.reach("carry-edits makes the running generation the default")
		if !mayFail || m.now.isWaiting() {
			m.broken(oneSwitch, "carry-edits made %s the default", m.now.next().ID)
		}
		m.relation = mirrors
	}
	if !out.Killed && m.running().rejected == no && m.newUserOwnsFiles() {
		m.broken(filesFollow, "%s is about to boot with files whose number a late useradd has taken", m.now.next().ID)
	}
	if out.Failed && !mayFail {
		m.broken(converges, "carry-edits failed: %s", out.Output)
	}
	if g, isListed := m.now.find(waiting.ID); isListed && g.OS != ForeignOS && g.Etc[App] != waiting.Etc[App] && isDeclared(waiting.Etc[App]) {
		m.broken(editsFollow, "drift, %q, has replaced a declared file of %s", g.Etc[App], g.ID)
	}
	m.checkEdits(!out.Killed && !out.Failed)
	m.checkData(nil, false)
	m.finish(out)
}
