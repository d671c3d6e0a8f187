package e2e

import "testing"

func TestWatchFollowsAnApplyBesideIt(t *testing.T) {
	m := newWatched(t, "git")
	m.sh(`mkdir repo; mv m os repo; cd repo; git init -q; git add .; git commit -qm first`)
	args := []string{"--git", m.path("repo"), "m", "--state-dir", "state"}
	w := m.watch(t, append(args, "--interval", "1h")...)
	path := m.generation(0) + "/etc/greeting"
	for _, step := range []struct{ command, want string }{{"plan", "first"}, {"apply", "apply"}} {
		m.write("repo/m/config.yaml", greeting(step.command))
		m.sh(`git -C repo commit -qam change`)
		m.run(append([]string{"reconcile", step.command, "--sysroot", "sr"}, args...)...)
		w.idle()
		m.write(path, "drift")
		w.reaches(path, step.want)
	}
}

func TestWatchKeepsAFaultyRevisionWhole(t *testing.T) {
	m := newWatched(t, "git")
	m.declare("Stateroot", "other", "{}")
	m.declare("Overlay", "bad", `{stateroot: other, files: [{path: /etc/a, content: "<[UNDEFINED]>"}]}`)
	m.sh(`mkdir repo; mv m os repo; cd repo; git init -q; git add .; git commit -qm first`)
	w := m.watch(t, "--git", m.path("repo"), "m", "--interval", "200ms")
	path := m.generation(0) + "/etc/greeting"

	// One that is no worse takes its place.
	m.write("repo/m/config.yaml", greeting("second"))
	m.sh(`git -C repo commit -qam second`)
	w.reaches(path, "second")

	m.write("repo/m/config.yaml", "kind: [")
	m.tree("repo/os", "2")
	m.sh(`git -C repo commit -qam third`)
	w.logs("not valid YAML")
	m.write(path, "drift")
	w.reaches(path, "second")
	m.holds(m.generation(0)+"/usr/bin/tool", "tool 1\n")
}
