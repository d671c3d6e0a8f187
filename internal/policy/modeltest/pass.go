package modeltest

import (
	"reflect"
	"slices"
	"strings"
)

// apply makes a pass in which no check fails.
func (m *model) apply(c Command) {
	want := m.role().Content
	hold, clashes, doubled := m.isHeld(want), m.accountsClash(), m.userWithTakenNumber()
	if c.Retry {
		if hold == yes {
			m.reach("--retry lifts a rejection")
		}
		hold = no
		m.doubtRejections()
	}
	out := m.run(c)
	held := hold == yes || hold == maybe && out.Held
	// The one thing that may keep a generation back is an edit that its /etc cannot take.
	// While a rejection holds, a default whose accounts clash cannot be built again either.
	conflicts := out.Failed && (m.mayConflict(m.before.next().OS) || !held && m.mayConflict(want.OS) || held && clashes)
	blocked := conflicts && (held || m.mayConflict(want.OS))
	if doubled != "" && out.Failed && !m.switched() && (held || m.now.next().Image == want.Image) {
		m.reach("two users have one number")
		conflicts, blocked = true, true
	}
	finished := !out.Killed && !blocked

	m.noteSwitch(want, held, clashes)
	for _, known := range m.generations {
		known.later = append(known.later, want)
	}
	for index, g := range m.now.Menu {
		// A pass that is stopped may have readied a generation, and not switched to it.
		if known := m.generations[g.ID]; !held && g.Image == want.Image && (index == 0 || !finished) {
			known.contents = append(known.contents, want)
			known.unfinished = out.Killed
		}
	}
	if !out.Killed {
		m.checkReboot(c, out, conflicts)
		m.running().hadPass = true
	}
	// An existing default may have been left in the middle of a carry, but a new one is whole.
	m.checkEdits(finished || m.switched())
	m.checkData(slices.Concat(m.next().contents, m.generations[m.before.next().ID].contents, []Content{want}), c.Prune || held)

	switch {
	case out.Killed:
		if r, isKnown := m.rejections[want]; isKnown && !held {
			m.rejections[want] = rejection{maybe, r.time}
		}
	case held:
		m.checkHeld(out)
	case blocked:
		m.reach("a conflict in /etc")
	default:
		m.checkConverged(c, out, want)
	}
	if hold == no && !out.Killed {
		delete(m.rejections, want)
	}
	if finished && out.Failed && !conflicts && m.before.Spoiled == "" {
		m.broken(converges, "the pass failed: %s", out.Output)
	}
	if finished && !held && m.now.Spoiled != "" {
		m.reach("a pass with a spoiled path")
		if !strings.Contains(out.Output, m.now.Spoiled) {
			m.broken(converges, "%s is neither repaired nor reported: %s", m.now.Spoiled, out.Output)
		}
	}
	if finished && !out.Failed && !out.Rebooted && !m.often("once only") {
		m.checkSecondPass(c)
	}
	m.finish(out)
}

// noteSwitch follows a pass that may have changed the default.
func (m *model) noteSwitch(want Content, held, clashes bool) {
	if !m.switched() {
		return
	}
	next := m.now.next()
	switch {
	case clashes && (!m.now.isWaiting() || next.Image == m.before.next().Image):
		m.reach("a waiting generation gives way to a late useradd")
	case held:
		m.broken(rejectionHolds, "%+v is rejected, but the pass made %s the default", want, next.ID)
	case next.Image != want.Image:
		m.broken(oneSwitch, "the default, %s, is neither the old one nor what is declared", next.ID)
	}
	if _, existed := m.before.find(next.ID); existed {
		m.reach("a pass makes an existing generation the default")
	} else {
		m.reach("a new generation")
		m.checkNumbers(next)
	}
	if m.relation == keepsItsOwn && m.before.isWaiting() {
		m.reach("a switch away from a default with edits of its own")
	}
	m.relation = mirrors
	m.next().promoted = m.clock
	m.next().rejected = min(m.next().rejected, maybe)
}

func (m *model) checkConverged(c Command, out Outcome, want Content) {
	next := m.now.next()
	if out.Held || m.now.Held {
		m.broken(rejectionEnds, "%+v is not rejected, but the pass or status says held", want)
	}
	if next.Image != want.Image || !m.hasEtc(next, want) || !m.hasVar(want) {
		p := converges
		if _, wasRejected := m.rejections[want]; wasRejected {
			p = rejectionEnds
		}
		m.broken(p, "%+v is declared, but the default is %+v and /var has %q: %s", want, next, m.now.Data, out.Output)
		return
	}
	m.next().contents = []Content{want}
	if c.Prune && want.Conf == 0 && isDeclared(m.now.Data[Conf]) {
		m.broken(converges, "--prune has left %q in /var", m.now.Data[Conf])
	}
	if was, is := m.before.running().Etc[App], m.now.running().Etc[App]; was != is && m.now.isWaiting() {
		if !slices.ContainsFunc(m.running().contents, func(own Content) bool { return is == DeclaredText(own.App) }) {
			m.broken(oneSwitch, "the running /etc has got %q, which is meant for the waiting generation", is)
		}
	}
	if _, existed := m.before.find(next.ID); !existed && (next.Health == OnTrial) != want.Checks {
		m.broken(rollsBack, "the health of the new generation is %q", next.Health)
	}
	if next.Health == OnTrial && m.hasFallback(m.now) == no && slices.ContainsFunc(m.before.Menu, func(g Generation) bool {
		return g.ID != next.ID && g.Health != OnTrial && m.generations[g.ID].rejected == no
	}) {
		m.broken(menuKept, "%s is on trial, and all that it could return to was dropped", next.ID)
	}
	// Beside those that keep asks for, there are the default, the running one and a fallback.
	if c.Prune && !out.Failed && len(m.now.Menu) > m.manifests.Keep+3 {
		m.broken(menuKept, "%d generations are left with keep %d", len(m.now.Menu), m.manifests.Keep)
	}
}

// hasEtc reports whether a generation's /etc is as a content declares it.
func (m *model) hasEtc(g Generation, c Content) bool {
	if g.Etc[App] != DeclaredText(c.App) {
		return false
	}
	if c.Site != 0 {
		return g.Etc[Site] == DeclaredText(c.Site)
	}
	return slices.Contains(m.generations[g.ID].edits[Site], g.Etc[Site])
}

func (m *model) checkHeld(out Outcome) {
	m.reach("a pass is held")
	if !out.Held || !m.now.Held {
		m.broken(saysHeld, "held is %t for the pass, and %t for status", out.Held, m.now.Held)
	}
	next, contents := m.now.next(), m.next().contents
	if len(contents) != 1 || m.switched() || m.mayConflict(next.OS) {
		return
	}
	if !isDeclared(m.before.next().Etc[App]) {
		m.reach("drift while held")
	}
	if !m.hasEtc(next, contents[0]) {
		m.broken(heldDrift, "%s was declared with %+v, and its /etc has %q", next.ID, contents[0], next.Etc)
	}
	if !m.hasVar(contents[0]) {
		m.broken(varGoesBack, "%s was declared with %+v, and /var has %q", next.ID, contents[0], m.now.Data)
	}
}

func (m *model) checkReboot(c Command, out Outcome, conflicts bool) {
	if !c.Reboot || !m.now.isWaiting() {
		if out.Rebooted {
			m.broken(reboots, "it rebooted without --reboot, or with nothing waiting")
		}
		return
	}
	var forbids promise
	switch {
	case m.chosen == yes:
		forbids = noRebootChosen
	case m.carryMustFail():
		forbids = noRebootOnCarry
	case out.Held && out.RebootRefused && !m.next().hadPass && m.now.running().Health != Unhealthy:
		// What waits on a held node, and is not known to have run, may be declared no more.
	case m.chosen == no && !conflicts && !out.Rebooted:
		m.broken(reboots, "%s waits, and --reboot did not reboot: %s", m.now.next().ID, out.Output)
	}
	if forbids == "" {
		return
	}
	m.reach("a reboot is ruled out: " + string(forbids))
	if out.Rebooted {
		m.broken(forbids, "it rebooted")
	} else if !out.RebootRefused {
		m.broken(reboots, "it does not say why it did not reboot: %s", out.Output)
	}
}

func (m *model) checkSecondPass(c Command) {
	// A known gap: such a generation counts as bad only once it is behind another, so the pass after that drops it.
	if m.switched() && m.generations[m.before.next().ID].halfRejected {
		return
	}
	c.KillAt = 0
	if again := m.run(c); again.Changed || again.Failed || again.Rebooted || !reflect.DeepEqual(m.before, m.now) {
		m.broken(idempotent, "a second pass did something: %s", again.Output)
	}
}
