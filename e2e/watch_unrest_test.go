package e2e

import (
	"net/http"
	"os"
	"strings"
	"testing"
)

// background runs a shell script over and over, until the test ends or the result is called.
func (m *machine) background(t *testing.T, script string) (stop func()) {
	cmd := m.command("sh", "-c", "while :; do "+script+"; done")
	m.check(cmd.Start())
	stop = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	t.Cleanup(stop)
	return stop
}

func (w *watcher) healthIs(code int, prefix string) {
	w.eventually("/healthz says "+prefix, func() bool {
		got, body := w.get("/healthz")
		return got == code && strings.HasPrefix(body, prefix)
	})
}

func TestWatchIgnoresItsOwnWrites(t *testing.T) {
	m := newWatched(t)
	// The script keeps a cache, a log and a file that is declared, and all differ on each run.
	m.write("m/vars.sh", "cp address new.$$; mv new.$$ cache; echo run >>runs; echo $$ >files/etc/stamp; ADDRESS=$(cat cache)")
	m.write("m/address", "first")
	m.write("m/files/etc/stamp", "")
	m.declare("Variables", "facts", "{files: [vars.sh], exec: true}")
	m.declare("Overlay", "stamp", "{stateroot: edge, files: [{path: /etc/stamp, source: files/etc/stamp}]}")
	m.write("m/config.yaml", greeting(`"<[ADDRESS]>"`))
	w := m.watch(t, "m")
	path := m.generation(0) + "/etc/greeting"
	w.reaches(path, "first")
	// Each pass changes the stamp, which is drift to the next: only the growing pause ends that.
	w.idle()
	m.undeclare("Overlay", "stamp")
	m.write("m/address", "second")
	w.reaches(path, "second")
	before, runs := w.idle(), m.read("m/runs")
	if after := w.idle(); after != before || m.read("m/runs") != runs {
		t.Errorf("with nothing to do it made %d passes", after-before)
	}
	if failed := w.metric(`reconcile_passes_total{result="failed"}`); failed > 0 {
		t.Errorf("%v passes failed", failed)
	}
}

func TestWatchWithTheSysrootAndItsLogInTheFolder(t *testing.T) {
	m := newWatched(t)
	m.write("os/usr/share/settings.yaml", "no: manifest")
	m.write("m/config.yaml", greeting("first"))
	w := m.watch(t, ".", "-o", "json")
	w.reaches(m.generation(0)+"/etc/greeting", "first")
	m.write("m/config.yaml", greeting("second"))
	w.reaches(m.generation(0)+"/etc/greeting", "second")
	if before := w.idle(); w.idle() != before {
		t.Error("it does not come to rest")
	}
	w.healthIs(http.StatusOK, "ok")
}

func TestWatchInABusyFolder(t *testing.T) {
	m := newWatched(t)
	m.background(t, "date >m/noise; sleep 0.01")
	w := m.watch(t, "m")
	path := m.generation(0) + "/etc/greeting"
	m.write("m/config.yaml", greeting("second"))
	w.reaches(path, "second")

	// A manifest that is never whole is said to be so, and drift is still repaired.
	m.write("m/slow.sh", "sleep 0.3")
	m.declare("Variables", "slow", "{files: [slow.sh], exec: true}")
	stop := m.background(t, "echo '#' >>m/config.yaml; sleep 0.01")
	w.logs("do not come to rest: .*config.yaml keeps changing")
	m.write(path, "drift")
	w.reaches(path, "second")
	stop()
	w.healthIs(http.StatusOK, "ok")
}

func TestWatchNamesAGitLock(t *testing.T) {
	m := newWatched(t)
	m.write("m/.git/index.lock", "")
	w := m.watch(t, "m")
	w.logs(`if no git is running, remove \S*m/.git/index.lock`)
	w.healthIs(http.StatusServiceUnavailable, "the last pass failed")
	m.check(os.Remove(m.path("m/.git/index.lock")))
	w.healthIs(http.StatusOK, "ok")

	m.run("touch", "-d", "next year", "m/.git/index.lock")
	m.write("m/config.yaml", greeting("second"))
	w.reaches(m.generation(0)+"/etc/greeting", "second")
}

func TestWatchFetchesAgainWhenItsCloneIsGone(t *testing.T) {
	m := newWatched(t, "git")
	m.write("m/config.yaml", greeting("first"))
	m.sh(`mkdir repo; mv m os repo; cd repo; git init -q; git add .; git commit -qm first`)
	w := m.watch(t, "--git", "file://"+m.path("repo"), "m", "--interval", "1h", "--state-dir", "clones")
	m.eventually("the revision is applied", func() bool { return m.status().Revision != "" })
	w.healthIs(http.StatusOK, "ok")
	path := m.generation(0) + "/etc/greeting"
	w.idle()
	m.run("rm", "-r", "clones")
	m.write(path, "drift")
	w.reaches(path, "first")
}

func TestWatchNamesWhatItWaitsFor(t *testing.T) {
	m := newWatched(t)
	w := m.watch(t, "m", "--interval", "200ms")
	m.write("m/hang.sh", "until [ -e ../go-on ]; do sleep 0.1; done")
	m.declare("Variables", "hang", "{files: [hang.sh], exec: true}")
	w.logs(`the pass has not ended yet.*sh \(pid \d+\)`)
	m.write("go-on", "")
	m.write("m/config.yaml", greeting("second"))
	w.reaches(m.generation(0)+"/etc/greeting", "second")
}

func TestWatchWithDriftThatCannotBeRepaired(t *testing.T) {
	t.Parallel()
	m := ownDisk(t)
	m.tree("os", "1")
	m.write("m/config.yaml", greeting("first"))
	m.apply()
	path := m.generation(0) + "/etc/greeting"
	m.sh(`echo drift >"$1"; chattr +i "$1"`, path)
	w := m.watch(t, "m")
	w.logs("the pass failed.*greeting")
	if passes := w.idle(); passes > 10 {
		t.Errorf("it came to rest after %d passes", passes)
	}
	m.run("chattr", "-i", path)
	w.reaches(path, "first")
}

func TestWatchSeesAFolderAboveADeclaredFileRenamed(t *testing.T) {
	t.Parallel()
	m := ownDisk(t)
	m.tree("os", "1")
	m.declare("Overlay", "config", `{stateroot: edge, files: [{path: /etc/a/b/key, content: declared}]}`)
	m.apply()
	etc := m.generation(0) + "/etc"
	w := m.watch(t, "m")
	for _, change := range []string{`mv a/b old1`, `mv a old2`, `printf drift >a/b/key`} {
		w.idle()
		m.sh(`cd "$1"; `+change, etc)
		w.reaches(etc+"/a/b/key", "declared")
	}
}
