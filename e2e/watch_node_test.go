package e2e

import (
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// watchBooted is watch on a machine that has booted a generation. systemctl runs systemctl.sh, if there is one.
func (m *machine) watchBooted(t *testing.T, generation string, args ...string) *watcher {
	m.env = append(m.env, "BOOTED="+generation)
	m.write("systemctl.log", "")
	// The shell stays, since it dies with the test. The watcher starts itself again, and would not.
	const script = `echo '[ ! -e /run/work/systemctl.sh ] || . /run/work/systemctl.sh' >>/run/bin/systemctl; reconcile watch "$@"; exit`
	return m.startWatcher(t, append([]string{filepath.Join(checkout, "e2e/testdata/booted.sh"), "sh", "-c", script, "sh"}, args...))
}

func (m *machine) reboots() int { return strings.Count(m.read("systemctl.log"), "reboot") }

// goesOn waits for some more passes.
func (w *watcher) goesOn() {
	before := w.passes()
	w.eventually("it makes more passes", func() bool { return w.passes() > before+3 })
}

func TestWatchAsksAgainForAReboot(t *testing.T) {
	m := newWatched(t)
	m.apply()
	m.write("systemctl.sh", "echo inhibited; exit 1")
	w := m.watchBooted(t, m.generation(0), "m", "--reboot", "--interval", "100ms")
	m.tree("os", "2")
	w.logs("cannot reboot: systemctl failed .*inhibited")
	m.check(os.Remove(m.path("systemctl.sh")))
	w.logs("the reboot that was asked for at .* has not come")
	w.healthIs(http.StatusServiceUnavailable, "the last pass failed")
	m.matches(m.status().LastError, "has not come")
	m.write("m/config.yaml", greeting("second"))
	w.reaches(m.generation(0)+"/etc/greeting", "second")
	asked := m.reboots()
	m.eventually("it asks again", func() bool { return m.reboots() > asked })
	if m.reboots()*2 > w.passes() {
		t.Errorf("%d passes asked for %d reboots", w.passes(), m.reboots())
	}

	// The error ends with the need.
	m.tree("os", "1")
	w.healthIs(http.StatusOK, "ok")
}

func TestWatchLeavesAnUnhealthyGeneration(t *testing.T) {
	m := newWatched(t)
	m.apply()
	m.tree("os", "2")
	m.declare("Deployment", "os", "{stateroot: edge, source: {directory: ../os}, healthChecks: [{command: [false]}]}")
	m.apply()
	// It has no --reboot, and no manifests that it can use.
	m.write("m/config.yaml", "kind: [")
	w := m.watchBooted(t, m.generation(0), "m", "--interval", "100ms")
	w.logs("the reboot that was asked for at .* has not come")
	m.eventually("it asks again", func() bool { return m.reboots() > 1 })
	m.holds(m.generation(0)+"/usr/bin/tool", "tool 1\n")
}

func TestWatchStartsOnARejectedGeneration(t *testing.T) {
	for name, c := range map[string]struct {
		command          string
		isChosen, leaves bool
	}{
		"failed":  {command: "health", leaves: true},
		"by hand": {command: "rollback"},
		"chosen":  {command: "health", isChosen: true},
	} {
		t.Run(name, func(t *testing.T) {
			m := newWatched(t)
			booted := func(generation, script string) {
				m.run("env", "BOOTED="+generation, filepath.Join(checkout, "e2e/testdata/booted.sh"), "sh", "-c", script)
			}
			m.apply()
			m.tree("os", "2")
			m.declare("Deployment", "os", "{stateroot: edge, source: {directory: ../os}, healthChecks: [{command: [false]}]}")
			m.apply()
			bad := m.generation(0)
			booted(bad, "reconcile "+c.command+" || true")
			m.holds(m.generation(0)+"/usr/bin/tool", "tool 1\n")
			if c.isChosen {
				booted(m.generation(0), "reconcile apply m")
			}
			w := m.watchBooted(t, bad, "m", "--interval", "100ms")
			w.goesOn()
			if leaves := m.reboots() > 0; leaves != c.leaves {
				t.Errorf("it asked for %d reboots", m.reboots())
			}
		})
	}
}

func TestWatchJudgesLater(t *testing.T) {
	m := newWatched(t)
	m.declare("Deployment", "os", "{stateroot: edge, source: {directory: ../os}, healthChecks: [{command: [true]}]}")
	m.apply()
	record := "sr/ostree/reconcile/generations/edge/" + filepath.Base(m.generation(0)) + "/generation.json"
	onTrial := m.read(record)
	m.write(record, "damaged")
	w := m.watchBooted(t, m.generation(0), "m")
	w.logs("judge the running generation: .* is damaged")
	// First the trial that could not be judged, then one that begins while all is quiet.
	for range 2 {
		m.write(record, onTrial)
		m.eventually("it is judged", func() bool { return m.status().Deployments[0].Health == "healthy" })
		w.healthIs(http.StatusOK, "ok")
		w.idle()
	}
}

func TestWatchTellsOfAHold(t *testing.T) {
	m := newWatched(t)
	m.apply()
	m.tree("os", "2")
	m.apply()
	socket, err := net.ListenPacket("unixgram", m.path("notify"))
	m.check(err)
	defer socket.Close()
	m.env = append(m.env, "NOTIFY_SOCKET="+m.path("notify"))
	go func() {
		for buffer := make([]byte, 4096); ; {
			n, _, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			_ = os.WriteFile(m.path("told"), buffer[:n], 0o644) // the test waits for it in vain
		}
	}()
	w := m.watch(t, "m", "-o", "json", "--interval", time.Hour.String())
	w.idle()
	m.matches(m.read("told"), "^STATUS=Converged")

	m.run("reconcile", "rollback", "--sysroot", "sr")
	w.healthIs(http.StatusServiceUnavailable, "held")
	w.logs(`(?m)^\{.*"held":"[^"]`)
	m.eventually("systemd hears of it", func() bool { return strings.HasPrefix(m.read("told"), "STATUS=Held: ") })
	if held := w.metric("reconcile_held"); held != 1 {
		t.Errorf("reconcile_held is %v", held)
	}

	// This watcher's own pass changes nothing, and is printed all the same.
	w.idle()
	printed := strings.Count(m.read("watch.log"), `{"changed":false`)
	m.run(pass("apply", "--retry")...)
	w.healthIs(http.StatusOK, "ok")
	m.eventually("the end is printed", func() bool { return strings.Count(m.read("watch.log"), `{"changed":false`) == printed+1 })
	if held := w.metric("reconcile_held"); held != 0 {
		t.Errorf("reconcile_held is %v", held)
	}
}

func TestWatchTellsOfAHoldWithoutValidManifests(t *testing.T) {
	m := newWatched(t)
	m.apply()
	m.tree("os", "2")
	m.apply()
	m.run("reconcile", "rollback", "--sysroot", "sr")
	m.write("m/broken.yaml", "kind: [")
	w := m.watch(t, "m", "-o", "json")
	w.healthIs(http.StatusServiceUnavailable, "held")
	w.logs(`(?m)^\{.*"held":"[^"]`)
	if held := w.metric("reconcile_held"); held != 1 {
		t.Errorf("reconcile_held is %v", held)
	}
}

func TestWatchStaysInAChosenEntry(t *testing.T) {
	m := newWatched(t)
	booted := func(generation string) {
		m.run("env", "BOOTED="+generation, filepath.Join(checkout, "e2e/testdata/booted.sh"), "reconcile", "apply", "m")
	}
	m.apply()
	m.tree("os", "2")
	booted(m.generation(0))
	booted(m.generation(0))
	w := m.watchBooted(t, m.generation(1), "m", "--reboot", "--interval", "100ms")
	w.goesOn()
	if told := strings.Count(m.read("watch.log"), "not rebooting"); told != 1 || m.reboots() != 0 {
		t.Errorf("it gave the reason %d times, and asked for %d reboots", told, m.reboots())
	}
}
