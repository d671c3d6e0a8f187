package modeltest

import "slices"

// rejection is what the model remembers about content that was rolled back.
type rejection struct {
	stands certainty
	time   int
}

// reject notes that a generation was found bad. A command that was killed may not have got that far.
func (m *model) reject(id string, surely certainty) {
	bad := m.generations[id]
	bad.rejected = max(bad.rejected, surely)
	if len(bad.contents) > 1 {
		surely = maybe
	}
	for _, c := range bad.contents {
		m.rejections[c] = rejection{max(surely, m.rejections[c].stands), m.clock}
	}
}

// doubtRejections follows --retry, which has to lift only the rejection of what is declared.
func (m *model) doubtRejections() {
	for c, r := range m.rejections {
		m.rejections[c] = rejection{maybe, r.time}
	}
	for _, g := range m.generations {
		g.rejected = min(g.rejected, maybe)
	}
}

// disproves reports whether a generation shows rejected content to be good after all.
func (m *model) disproves(g Generation, c Content) certainty {
	known, r := m.generations[g.ID], m.rejections[c]
	isRunning := g.ID == m.now.Booted
	// A pass first runs the checks that are due, and they pass.
	isHealthy := g.Health == Healthy || g.Health == OnTrial && isRunning
	switch {
	case g.Image != c.Image, known.rejected == yes:
		return no
	case slices.Contains(known.contents, c):
		return maybe
	case max(known.made, known.promoted) < r.time, !isHealthy && !known.wasBooted:
		return no
	case known.made < r.time, known.rejected == maybe, len(known.contents) != 1, known.contents[0].Checks != c.Checks:
		return maybe
	case g.ID == m.now.next().ID && isRunning && (isHealthy || g.Health == ""):
		return yes
	}
	return maybe
}

// isHeld says whether the next pass must hold this content back.
func (m *model) isHeld(want Content) certainty {
	for c, r := range m.rejections {
		if m.disproves(m.now.next(), c) != no {
			m.rejections[c] = rejection{maybe, r.time}
		}
	}
	r := m.rejections[want]
	if r.stands != no && m.disproves(m.now.next(), want) == yes {
		m.reach("a rejection ends, since the content has proved good")
		return no
	}
	return r.stands
}

// hasFallback reports whether there is a generation to return to from the default.
func (m *model) hasFallback(s State) (answer certainty) {
	for _, g := range s.Menu[1:] {
		answer = max(answer, yes-m.generations[g.ID].rejected)
	}
	return answer
}

func (m *model) rollback(c Command) {
	out := m.run(c)
	m.checkReturn(out, out.Failed)
	if m.switched() && !m.now.isWaiting() && !out.Killed {
		m.chosen = no
	}
	if !out.Killed && out.Rebooted != (c.Reboot && m.switched() && m.now.isWaiting()) && m.switched() {
		m.broken(reboots, "rollback with %v: rebooted is %t", c.Flags(), out.Rebooted)
	}
	m.finish(out)
}

// judge has the running generation fail its checks.
func (m *model) judge(c Command) {
	out := m.run(c)
	if m.before.isWaiting() {
		m.reach("a check fails in a generation that is not the default")
		m.reject(m.now.Booted, yes)
		if m.switched() {
			m.broken(rollsBack, "the default was not on trial, and yet it was left")
		}
		if out.Rebooted && m.chosen == yes {
			m.broken(noRebootChosen, "a failed check rebooted out of the entry that a person chose")
		}
		m.checkEdits(false)
	} else {
		m.checkReturn(out, !m.switched())
		m.reject(m.now.Booted, maybe)
		if out.Rebooted != m.switched() && m.chosen == no {
			m.broken(reboots, "after a failed check, rebooted is %t", out.Rebooted)
		}
	}
	m.finish(out)
}

// checkReturn follows a command that should leave the default for the last good generation.
func (m *model) checkReturn(out Outcome, refused bool) {
	bad, good := m.before.next(), m.now.next()
	fallback := m.hasFallback(m.before)
	if !m.switched() {
		if !out.Killed && (fallback == yes || !refused) {
			m.broken(rollsBack, "%s is still the default: %s", bad.ID, out.Output)
		}
		if out.Killed {
			m.reject(bad.ID, maybe)
			m.generations[bad.ID].halfRejected = true
		}
		m.checkEdits(false)
		m.checkData(m.allContents(), true)
		return
	}

	m.reach("a rollback")
	if _, existed := m.before.find(good.ID); !existed || m.next().rejected == yes {
		m.broken(rollsBack, "%s is not fit to return to", good.ID)
	}
	if m.now.isWaiting() && bad.ID != m.now.Booted && m.running().rejected == no && m.before.running().Health != OnTrial {
		m.broken(rollsBack, "it returned to %s, though the running generation is good", good.ID)
	}
	m.reject(bad.ID, yes)
	// The generation returned to has its own /etc. What is edited from now on is the truth again.
	m.relation = keepsItsOwn
	if m.now.isWaiting() {
		m.passOn()
	}
	m.checkEdits(false)
	m.checkData(slices.Concat(m.next().contents, m.next().later, m.generations[bad.ID].contents), false)
	if out.Killed {
		return
	}
	if contents := m.next().contents; len(contents) > 0 && !slices.ContainsFunc(contents, m.hasVar) {
		m.broken(varGoesBack, "/var has %q, and %s was declared with %+v", m.now.Data, good.ID, contents)
	}
}

func (m *model) allContents() (all []Content) {
	for _, g := range m.now.Menu {
		all = append(all, m.generations[g.ID].contents...)
	}
	return all
}
