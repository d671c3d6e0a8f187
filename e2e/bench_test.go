//go:build bench

package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// These are benchmarks: they print figures, and fail only if the work itself fails.

const rounds = 5

// sample is the cost of some commands.
type sample struct {
	seconds float64
	peakMB  float64
}

// measure runs commands in turn. Whatever earlier work has left unwritten is flushed first.
func (m *machine) measure(commands ...[]string) (s sample) {
	m.run("sync", "-f", ".")
	for _, args := range commands {
		// A child's peak starts from its parent's, so a small parent stands in between.
		started := time.Now()
		m.run(append([]string{"/usr/bin/time", "-f", "%M", "-o", filepath.Join(scratch, "peak")}, args...)...)
		s.seconds += time.Since(started).Seconds()
		peak, _ := strconv.ParseFloat(strings.TrimSpace(m.read(filepath.Join(scratch, "peak"))), 64)
		s.peakMB = max(s.peakMB, peak*1024/1e6)
	}
	return s
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// compare has ostree and us do the same work in turn, and prints the medians.
func compare(name string, n int, theirs, ours func() sample) {
	var ratios []float64
	var seconds [2][]float64
	var peak [2]float64
	for round := range n {
		var s [2]sample
		for _, who := range [][]int{{0, 1}, {1, 0}}[round%2] {
			s[who] = []func() sample{theirs, ours}[who]()
			seconds[who], peak[who] = append(seconds[who], s[who].seconds), max(peak[who], s[who].peakMB)
		}
		ratios = append(ratios, s[0].seconds/s[1].seconds)
	}
	fmt.Printf("| %s | %.3f s | %.3f s | %.2f (%.2f to %.2f) | %.0f MB | %.0f MB |\n",
		name, median(seconds[0]), median(seconds[1]), median(ratios), slices.Min(ratios), slices.Max(ratios), peak[0], peak[1])
}

// onExt4 returns a machine on a loop mount whose file is on a real disk, so that a sync has its price.
func onExt4(t *testing.T, size string) *machine {
	need(t, "root", "ostree", "mkfs.ext4", "/usr/bin/time")
	outer := &machine{t: t, dir: scratchDir(t)}
	file := filepath.Join(cacheDir, "bench.ext4")
	outer.sh(`rm -f "$1"; truncate -s $2 "$1"; mkfs.ext4 -q -i 8192 -E lazy_itable_init=0,lazy_journal_init=0 "$1"`, file, size)
	outer.mount(t, "disk", "-o", "loop", file)
	// Otherwise every block would be cached twice.
	outer.sh(`losetup --direct-io=on "$(findmnt -no SOURCE disk)"`)
	outer.check(os.Remove(file))
	m := machineIn(t, outer.path("disk"))
	m.env = append(m.env, "OSTREE_SYSROOT_OPTS=") // its normal durability
	return m
}

func TestBenchAgainstOSTree(t *testing.T) {
	m := onExt4(t, "16G")
	// Both get the same folder, which ostree can take only in its own shape.
	m.declare("Deployment", "os", fmt.Sprintf("{stateroot: edge, source: {directory: %q}}", debianTree(t)))
	m.run(pass("apply")...)
	m.sh(`ostree checkout --force-copy --repo=sr/ostree/repo reconcile/sources/os os; ostree init --repo=server --mode=archive; ostree commit --repo=server -b os os`)
	fmt.Printf("%s entries, %s MB; %s\n", m.sh("find os | wc -l"), m.sh("du -sm os | cut -f1"), m.sh("ostree --version | grep Version"))
	fmt.Println("| work | ostree | reconcile | ratio (range) | ostree's peak | our peak |\n|---|---|---|---|---|---|")

	// Old sysroots are moved aside, not deleted: ext4 is slow to reuse inodes that were just freed.
	moves := 0
	fresh := func(dir string) {
		moves++
		m.sh(`test ! -e $1 || mv $1 old-$2; mkdir $1; ostree admin init-fs --modern $1; ostree admin os-init --sysroot=$1 edge`, dir, strconv.Itoa(moves))
	}
	emptyOld := func() { m.sh(`rm -rf old-*; sync -f .; sleep 6`) }
	source := func(spec string) { m.declare("Deployment", "os", "{stateroot: edge, source: "+spec+"}") }
	ours := func() sample { return m.measure(pass("apply")) }
	commit := []string{"ostree", "commit", "--repo=theirs/ostree/repo", "-b", "os", "os"}
	deploy := func(ref string) []string {
		return []string{"ostree", "admin", "deploy", "--sysroot=theirs", "--os=edge", ref}
	}

	source("{directory: ../os}")
	compare("import a folder and deploy it", rounds,
		func() sample { fresh("theirs"); return m.measure(commit, deploy("os")) },
		func() sample { fresh("sr"); return ours() })
	compare("nothing changed, folder source", rounds, func() sample { return m.measure(append(commit, "--skip-if-unchanged")) }, ours)
	emptyOld()

	// The stateroot keeps its /var, which only we would seed otherwise.
	stored := func(dir string) {
		m.sh(`mv $1/ostree/repo $1/ostree/deploy/edge/var .`, dir)
		fresh(dir)
		m.sh(`cd $1/ostree; rm -r repo deploy/edge/var; mv ../../repo .; mv ../../var deploy/edge; rm -r repo/refs/heads/ostree`, dir)
	}
	m.sh(`ostree refs --repo=sr/ostree/repo --create=os reconcile/sources/os`)
	source("{ref: os}")
	compare("deploy a stored commit", rounds,
		func() sample { stored("theirs"); return m.measure(deploy("os")) },
		func() sample { stored("sr"); return ours() })
	emptyOld()

	version := 0
	release := func(dir string) {
		version++
		m.sh(`mkdir -p change/usr/share/release; for n in $(seq 100); do echo $2 $n >change/usr/share/release/$n; done
			ostree commit --repo=$1/ostree/repo -b os --tree=ref=os --tree=dir=change`, dir, strconv.Itoa(version))
	}
	theirUpgrade, ourUpgrade := func() sample { release("theirs"); return m.measure(deploy("os")) }, func() sample { release("sr"); return ours() }
	theirUpgrade()
	ourUpgrade()
	compare("upgrade, with the oldest generation cleaned up", rounds, theirUpgrade, ourUpgrade)

	m.thousandFiles()
	m.run(pass("apply")...)
	compare("nothing changed, ref source and 1,000 declared files", 21,
		func() sample { return m.measure([]string{"ostree", "admin", "status", "--sysroot=theirs"}) }, ours)
	m.undeclare("Overlay", "config")

	url := m.nginx(t, "server")
	m.declare("Remote", "vendor", fmt.Sprintf("{url: %q, verify: none}", url))
	source("{remote: vendor, ref: os}")
	compare("pull over loopback HTTP and deploy", rounds, func() sample {
		fresh("theirs")
		m.run("ostree", "remote", "add", "--repo=theirs/ostree/repo", "--no-gpg-verify", "vendor", url)
		return m.measure([]string{"ostree", "pull", "--repo=theirs/ostree/repo", "vendor", "os"}, deploy("vendor:os"))
	}, func() sample { fresh("sr"); return ours() })
}

// nginx serves a folder on loopback. It shares the processors with its client, so it must be frugal.
func (m *machine) nginx(t *testing.T, dir string) (url string) {
	need(t, "package:nginx")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	m.check(err)
	m.check(listener.Close())
	m.write("nginx.conf", fmt.Sprintf(`daemon off; master_process off; pid nginx.pid; events {}
		http { access_log off; log_not_found off; sendfile on; tcp_nopush on; keepalive_requests 1000000; server { listen %s; root %s; }
		client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t; }`, listener.Addr(), dir))
	cmd := m.command(filepath.Join(unpacked("nginx"), "usr/sbin/nginx"), "-p", m.dir, "-c", "nginx.conf", "-e", "stderr")
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	m.check(cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	m.eventually("nginx listens", func() bool { return m.exists("nginx.pid") })
	return "http://" + listener.Addr().String()
}

func (m *machine) thousandFiles() {
	for i := range 1000 {
		m.write(fmt.Sprintf("m/files/etc/site/%d/%d.conf", i/50, i), strings.Repeat("setting = <[NODE_NAME]>\n", 20))
	}
	m.declare("Overlay", "config", "{stateroot: edge, directory: files}")
}

func TestBenchScale(t *testing.T) {
	m := onExt4(t, "10G")
	fmt.Println("| tree | import and deploy | peak | nothing changed | peak |\n|---|---|---|---|---|")
	row := func(name, dir string) {
		m.declare("Deployment", "os", "{stateroot: edge, source: {directory: ../"+dir+"}}")
		first, again := m.measure(pass("apply")), m.measure(pass("apply"))
		fmt.Printf("| %s | %.2f s | %.0f MB | %.2f s | %.0f MB |\n", name, first.seconds, first.peakMB, again.seconds, again.peakMB)
		m.sh(`mv sr "old-$1"`, name)
	}
	for _, entries := range []int{29_000, 290_000} {
		dir := fmt.Sprint("os", entries)
		m.tree(dir, "1")
		for i := range entries / 10 * 9 {
			m.write(fmt.Sprintf("%s/usr/share/%d/%d/file-number-%d", dir, i/900, i/9, i), strings.Repeat(fmt.Sprintln(i), 200))
		}
		row(fmt.Sprint(entries, " small entries"), dir)
	}
	m.tree("large", "1")
	m.sh(`truncate -s 4G large/usr/file`)
	row("one file of 4 GB", "large")
}

func TestBenchWatch(t *testing.T) {
	m := onExt4(t, "1G")
	m.tree("os", "1")
	m.thousandFiles()
	w := m.watch(t, "m")
	target := m.generation(0) + "/etc/site/0/0.conf"
	var delays []float64
	for i := range 21 {
		w.idle()
		started := time.Now()
		m.write("m/files/etc/site/0/0.conf", fmt.Sprint("edit ", i))
		w.reaches(target, fmt.Sprint("edit ", i))
		delays = append(delays, float64(time.Since(started).Milliseconds()))
	}
	w.idle()
	before := w.metric("process_cpu_seconds_total")
	time.Sleep(20 * time.Second)
	fmt.Printf("With 1,000 declared files, an edit reaches disk in %.0f ms (median; worst %.0f ms). Idle: %.0f MB, and %.2f s of CPU in 20 s.\n",
		median(delays), slices.Max(delays), w.metric("process_resident_memory_bytes")/1e6, w.metric("process_cpu_seconds_total")-before)
}
