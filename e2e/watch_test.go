package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// watcher is a running `reconcile watch`, which logs to watch.log.
type watcher struct {
	*machine
	cmd     *exec.Cmd
	address string
}

func (m *machine) watch(t testing.TB, args ...string) *watcher {
	return m.startWatcher(t, append([]string{"reconcile", "watch", "--sysroot", "sr"}, args...))
}

func (m *machine) startWatcher(t testing.TB, command []string) *watcher {
	log, err := os.Create(m.path("watch.log"))
	m.check(err)
	defer log.Close()
	w := &watcher{machine: m, cmd: m.command(append(command, "--metrics-addr", "127.0.0.1:0")...)}
	w.cmd.Stdout, w.cmd.Stderr, w.cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	m.check(w.cmd.Start())
	t.Cleanup(func() {
		if _, _ = w.cmd.Process.Kill(), w.cmd.Wait(); t.Failed() {
			t.Log(m.read("watch.log"))
		}
	})
	m.eventually("it serves its metrics", func() bool {
		w.address = regexp.MustCompile(`127.0.0.1:\d+`).FindString(m.read("watch.log"))
		return w.address != ""
	})
	m.eventually("its first pass has ended", func() bool { return w.passes() > 0 })
	return w
}

func (w *watcher) get(path string) (int, string) {
	response, err := http.Get("http://" + w.address + path)
	w.check(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	w.check(err)
	return response.StatusCode, string(body)
}

// metric adds up the samples whose lines start so.
func (w *watcher) metric(prefix string) (sum float64) {
	_, body := w.get("/metrics")
	for line := range strings.Lines(body) {
		if fields := strings.Fields(line); strings.HasPrefix(line, prefix) {
			value, _ := strconv.ParseFloat(fields[len(fields)-1], 64)
			sum += value
		}
	}
	return sum
}

func (w *watcher) passes() int { return int(w.metric("reconcile_passes_total")) }

// idle waits until the passes that earlier changes have set off are over, and returns their number.
func (w *watcher) idle() int {
	for {
		before := w.passes()
		if time.Sleep(time.Second); w.passes() == before {
			return before
		}
	}
}

func (w *watcher) reaches(path, text string) {
	w.eventually(fmt.Sprintf("%s holds %q", path, text), func() bool {
		data, _ := os.ReadFile(w.path(path))
		return string(data) == text
	})
}

func (w *watcher) logs(pattern string) {
	w.eventually("it logs "+pattern, func() bool { return regexp.MustCompile(pattern).MatchString(w.read("watch.log")) })
}

func (w *watcher) stop() {
	w.check(w.cmd.Process.Signal(syscall.SIGTERM))
	w.check(w.cmd.Wait())
	w.judge()
}

func greeting(text string) string {
	return manifest("Overlay", "config", "{stateroot: edge, files: [{path: /etc/greeting, content: "+text+"}]}")
}

func newWatched(t *testing.T, needs ...string) *machine {
	t.Parallel()
	m := newMachine(t, needs...)
	m.tree("os", "1")
	m.write("m/config.yaml", greeting("first"))
	return m
}

func TestWatchSeesEveryChange(t *testing.T) {
	m := newWatched(t, "git")
	m.sh(`cd m; git init -q -b first; git add .; git commit -qm first; git checkout -qb second; sed -i s/first/second/ config.yaml; git commit -qam second; git checkout -q first`)
	w := m.watch(t, "m")
	path := m.generation(0) + "/etc/greeting"
	for _, branch := range []string{"second", "first", "second"} {
		m.run("git", "-C", "m", "checkout", "-q", branch)
		w.reaches(path, branch)
	}
	for _, text := range []string{"one", "two", "three"} {
		m.write("m/.config.new", greeting(text))
		m.check(os.Rename(m.path("m/.config.new"), m.path("m/config.yaml")))
		w.reaches(path, text)
	}

	// Drift, in /etc and in a folder of /var that is removed whole.
	m.write(path, "drift")
	w.reaches(path, "three")
	m.write("files/var/lib/app/data", "outside the folder")
	m.write("m/new/deeper/more.yaml", manifest("Overlay", "more", "{stateroot: edge, directory: ../../../files}"))
	w.reaches(varDir+"/lib/app/data", "outside the folder")
	m.write("files/var/lib/app/data", "edited")
	w.reaches(varDir+"/lib/app/data", "edited")
	m.sh(`mv "$1" gone`, varDir+"/lib/app")
	w.reaches(varDir+"/lib/app/data", "edited")

	m.write("os/usr/bin/tool", "changed")
	m.eventually("the source is imported", func() bool { return len(m.status().Deployments) == 2 })

	// Activity inside .git sets nothing off, and nothing is read while git is checking out.
	before := w.idle()
	m.sh(`cd m; git commit -qam third; git gc -q; git tag v1`)
	if after := w.idle(); after != before {
		t.Errorf("activity in .git made %d passes", after-before)
	}
	m.write("m/.git/index.lock", "")
	m.write("m/config.yaml", greeting("half"))
	if after := w.idle(); after != before {
		t.Error("a pass was made during a checkout")
	}
	m.write("m/config.yaml", greeting("whole"))
	m.check(os.Remove(m.path("m/.git/index.lock")))
	w.reaches(m.generation(0)+"/etc/greeting", "whole")
	w.stop()
}

func TestWatchConfigMap(t *testing.T) {
	m := newWatched(t)
	m.sh(`mkdir volume; cp -r m volume/..1; cd volume; ln -s ..1 ..data; for f in ..1/*; do ln -s ..data/${f#*/} .; done; ln -s ../os os`)
	w := m.watch(t, "volume")
	for _, n := range []string{"2", "3", "4"} {
		m.write("m/config.yaml", greeting(n))
		m.sh(`cp -r m volume/..$1; cd volume; ln -s ..$1 ..data_tmp; mv -T ..data_tmp ..data; rm -r ..$(($1 - 1))`, n)
		w.reaches(m.generation(0)+"/etc/greeting", n)
	}
	if failed := w.metric(`reconcile_passes_total{result="failed"}`); failed > 0 {
		t.Errorf("%v passes failed", failed)
	}
}

func TestWatchKeepsTheLastGoodManifests(t *testing.T) {
	m := newWatched(t)
	w := m.watch(t, "m", "--prune")
	path := m.generation(0) + "/etc/greeting"

	m.write("m/config.yaml", "")
	time.Sleep(300 * time.Millisecond)
	m.write("m/config.yaml", greeting("second"))
	w.reaches(path, "second")
	if strings.Contains(m.read("watch.log"), "remove") {
		t.Error("a file was undeclared while its manifest was being written")
	}

	for _, bad := range []string{"kind: [", greeting(`"<[UNDEFINED]>"`)} {
		m.write("m/config.yaml", bad)
		m.eventually("status has the error", func() bool { return strings.Contains(m.status().LastError, "config.yaml") })
		m.eventually("it is unhealthy", func() bool { code, _ := w.get("/healthz"); return code == http.StatusServiceUnavailable })
		m.write(path, "drift")
		w.reaches(path, "second")
		m.write("m/config.yaml", greeting("second"))
		m.eventually("it is healthy", func() bool { code, _ := w.get("/healthz"); return code == http.StatusOK })
	}
	if last := m.status().LastError; last != "" {
		t.Errorf("the last error is still %q", last)
	}

	// A system that comes with invalid manifests is not deployed with the old files.
	m.write("m/config.yaml", "kind: [")
	w.logs("not valid YAML")
	m.write("os/usr/bin/tool", "changed")
	w.logs("no new generation is made")

	m.check(os.Remove(m.path("m/config.yaml")))
	m.eventually("the file is undeclared", func() bool { return len(m.status().Deployments) == 2 && !m.exists(m.generation(0)+"/etc/greeting") })
	w.stop()
}

func TestWatchStaysFlat(t *testing.T) {
	m := newWatched(t)
	w := m.watch(t, "m")
	path := m.generation(0) + "/etc/greeting"
	reload := func(times int) (descriptors, resident float64) {
		for i := range times {
			m.write("m/.new", greeting(fmt.Sprint(times, i)))
			m.check(os.Rename(m.path("m/.new"), m.path("m/config.yaml")))
			w.reaches(path, fmt.Sprint(times, i))
		}
		w.idle()
		return w.metric("process_open_fds"), w.metric("process_resident_memory_bytes")
	}
	descriptors, resident := reload(20)
	if laterDescriptors, laterResident := reload(200); laterDescriptors > descriptors+1 || laterResident > resident+4<<20 {
		t.Errorf("200 reloads took descriptors from %v to %v, and memory from %v to %v", descriptors, laterDescriptors, resident, laterResident)
	}
}

func TestWatchReportOnly(t *testing.T) {
	m := newWatched(t)
	m.apply()
	before := m.snapshot("sr")
	w := m.watch(t, "m", "--report-only", "--log-format", "json")
	m.write("m/config.yaml", greeting("second"))
	w.logs(`\{"time":"[^"]+","level":"INFO","msg":"update","kind":"Overlay","name":"config","target":"/etc/greeting"\}`)
	m.eventually("the change is counted", func() bool { return w.metric("reconcile_pending_actions") == 1 })
	m.unchanged("sr", before, "a report-only watcher")
}

func TestWatchGit(t *testing.T) {
	m := newWatched(t, "git")
	m.sh(`mkdir repo; mv m os repo; cd repo; git init -q -b stable`)
	commit := func(text string, flags ...string) string {
		m.write("repo/m/config.yaml", text)
		return m.sh(`cd repo; git add .; git commit -qm change "$@"; git rev-parse HEAD`, flags...)
	}
	applies := func(revision string) {
		m.eventually("revision "+revision+" is applied", func() bool { s := m.status(); return s.Revision == revision && s.LastError == "" })
	}
	fails := func(text string) {
		m.eventually("status tells of "+text, func() bool { return strings.Contains(m.status().LastError, text) })
	}
	args := []string{"--git", "file://" + m.path("repo"), "--branch", "stable", "m", "--interval", "200ms"}
	first := commit(greeting("first"))
	w := m.watch(t, args...)
	applies(first)
	path := m.generation(0) + "/etc/greeting"
	rewritten := commit(greeting("rewritten"), "--amend")
	applies(rewritten)
	m.holds(path, "rewritten")
	m.eventually("the revision is a metric", func() bool { return w.metric(`reconcile_revision_info{revision="`+rewritten) == 1 })

	// Nothing of an invalid commit arrives, not even after a restart without the server.
	m.tree("repo/os", "2")
	commit("kind: Nonsense")
	fails("m/config.yaml:1:7: unknown kind")
	w.stop()
	m.sh("mv repo away")
	m.write(path, "drift")
	w = m.watch(t, args...)
	fails("git fetch failed")
	w.reaches(path, "rewritten")
	if s := m.status(); len(s.Deployments) != 1 || s.Revision != rewritten {
		t.Errorf("the status is %+v", s)
	}
	m.sh("mv away repo")
	applies(commit(greeting("fixed")))
	m.holds(m.generation(0)+"/usr/bin/tool", "tool 2\n")
	w.stop()
}

func TestWatchTellsSystemd(t *testing.T) {
	m := newWatched(t)
	socket, err := net.ListenPacket("unixgram", m.path("notify"))
	m.check(err)
	defer socket.Close()
	m.env = append(m.env, "NOTIFY_SOCKET="+m.path("notify"))
	cmd := m.command("sh", "-c", "WATCHDOG_USEC=600000 WATCHDOG_PID=$$ exec reconcile watch m --sysroot sr")
	m.check(cmd.Start())
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
	m.check(socket.SetReadDeadline(time.Now().Add(time.Minute)))
	hears := func(message string) {
		for buffer := make([]byte, 1024); ; {
			n, _, err := socket.ReadFrom(buffer)
			if m.check(err); string(buffer[:n]) == message {
				return
			}
		}
	}
	for _, message := range []string{"READY=1", "STATUS=Converged", "WATCHDOG=1"} {
		hears(message)
	}
	if sockets := m.sh(`ls -l /proc/$1/fd | grep -c socket || true`, strconv.Itoa(cmd.Process.Pid)); sockets > "1" {
		t.Errorf("without --metrics-addr it has %s sockets", sockets)
	}
	m.check(cmd.Process.Signal(syscall.SIGTERM))
	hears("STOPPING=1")
}
