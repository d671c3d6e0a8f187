package e2e

import (
	"bytes"
	"compress/flate"
	"crypto/ed25519"
	"crypto/tls"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"reconcile/internal/ostree/gvariant"
	"reconcile/internal/ostree/object"
)

// vendor is a machine that follows the ref "stable" of a repository that real ostree makes and signs.
type vendor struct {
	*machine
	*server
	files http.Handler
	day   int
}

func newVendor(t *testing.T) *vendor {
	t.Parallel()
	v := &vendor{machine: newMachine(t, "gpg")}
	v.files = http.FileServer(http.Dir(v.path("server")))
	v.server = serve(t, v.files, nil)
	v.env = append(v.env, "GNUPGHOME="+gpgHome(t))
	v.sh(`ostree init --repo=server --mode=archive; cp "$GNUPGHOME"/*.asc m`)
	v.remote("gpgKeys: [good.asc]")
	v.declare("Deployment", "os", "{stateroot: edge, source: {remote: vendor, ref: stable}}")
	return v
}

func (v *vendor) remote(settings string) {
	v.declare("Remote", "vendor", fmt.Sprintf("{url: %q, retries: 1, %s}", v.URL, settings))
}

const signed = "--gpg-sign=good@example.org"

// release commits a version, a day later than the last, and returns the commit.
func (v *vendor) release(version string, flags ...string) string {
	v.shapedTree("os", version)
	v.sh(`head -c 700K /dev/urandom >os/usr/large; touch os/usr/empty`)
	v.day++
	return v.sh(`ostree commit --repo=server "$@" os`, append(flags, "-b", "stable", "--add-metadata-string=version="+version, fmt.Sprintf("--timestamp=@%d", 1700000000+v.day*86400))...)
}

// objectOf returns the path of the newest release's file below objects/, without its extension.
func (v *vendor) objectOf(path string) string {
	sum := strings.Fields(v.sh(`ostree ls -C --repo=server stable "$1"`, path))[4]
	return sum[:2] + "/" + sum[2:]
}

func (v *vendor) runs(version string) { v.holds(v.generation(0)+"/usr/bin/tool", "tool "+version+"\n") }

func TestPullFollowsASignedRemote(t *testing.T) {
	v := newVendor(t)
	first := v.release("1", signed)
	v.matches(v.plan().stdout, `version 1$`)
	if v.count(".file")+v.count(".dirtree") > 0 {
		t.Error("a plan fetched content")
	}
	v.apply()
	v.runs("1")

	v.release("2", signed)
	v.run("ostree", "summary", "--repo=server", "--update")
	v.misbehave(nil)
	v.matches(v.apply(), `version 1 -> 2$`)
	if n := v.count(v.objectOf("/usr/share/common")); n > 0 || v.count(v.objectOf("/usr/large")) != 1 {
		t.Errorf("only the missing objects should be fetched, once: %q", v.requests)
	}

	// ostree uses the same remote, with the same key.
	v.release("3", signed)
	v.sh(`ostree summary --repo=server --update; ostree admin upgrade --sysroot=sr --os=edge; rm server/summary`)
	v.runs("3")
	v.matches(v.apply(), "No changes")
	v.release("4")
	v.matches(v.try("ostree", "admin", "upgrade", "--sysroot=sr", "--os=edge").stderr, "GPG verification enabled")

	// The ref moves to an older commit.
	v.run("ostree", "refs", "--repo=server", "--force", "--create=stable", first)
	v.refuse(`older than the deployed \w+ of 2023-11-17.*allowDowngrade`)
	v.undeclare("Deployment", "os")
	v.declare("Deployment", "renamed", "{stateroot: edge, source: {remote: vendor, ref: stable}}")
	v.refuse("older than the deployed")
	v.undeclare("Deployment", "renamed")
	v.declare("Deployment", "os", "{stateroot: edge, source: {remote: vendor, ref: stable, allowDowngrade: true}}")
	v.apply()
	v.runs("1")

	// A commit holds it, and once stored needs no server.
	held := v.release("5", signed)
	v.release("6", signed)
	v.declare("Deployment", "os", "{stateroot: edge, source: {remote: vendor, commit: "+held+"}}")
	v.apply()
	v.run("ostree", "refs", "--repo=server", "--force", "--create=stable", first)
	v.declare("Deployment", "os", "{stateroot: edge, source: {remote: vendor, ref: stable}}")
	v.refuse("older than the deployed")
	v.declare("Deployment", "os", "{stateroot: edge, source: {remote: vendor, ref: stable, commit: "+held+"}}")
	v.apply()
	v.Close()
	v.apply()
	v.runs("5")

	v.undeclare("Remote", "vendor")
	v.declare("Deployment", "os", "{stateroot: edge, source: {commit: "+held+"}}")
	v.matches(v.apply(), "--prune removes it")
	v.sh(`ostree remote add --repo=sr/ostree/repo theirs file:///theirs`)
	v.apply("--prune")
	v.matches(v.sh(`ostree remote list --repo=sr/ostree/repo`), `\Atheirs\z`)
}

func TestPullThroughFaults(t *testing.T) {
	v := newVendor(t)
	v.remote("gpgKeys: [good.asc], timeout: 1s")
	v.release("0", signed)
	v.apply()
	for i, c := range []struct {
		name, message string
		answer        http.HandlerFunc
	}{
		{"5xx", "503 Service Unavailable", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }},
		{"cut", "transfer was cut", cutAfter(v.files, 40, false)},
		{"stall", "sent nothing for 1s", cutAfter(v.files, 40, true)},
		{"silence", "sent nothing for 1s|timeout", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }},
		{"flipped byte", "does not match its checksum", altered(v.files, flipByte)},
		{"truncated", "cut short|does not match", altered(v.files, func(b []byte) []byte { return b[:len(b)-9] })},
		{"oversized", "goes on after its content|does not match", altered(v.files, func(b []byte) []byte { return append(b, "more"...) })},
	} {
		t.Log(c.name)
		version := fmt.Sprint(i + 1)
		v.release(version, signed)
		large := v.objectOf("/usr/large")
		v.misbehave(on(large, c.answer))
		v.refuse(c.message)
		// What did arrive is kept. The commit is there, but is never deployed until it is whole.
		v.matches(v.sh(`ls sr/ostree/repo/state`), `\A\w{64}.commitpartial\z`)
		v.misbehave(once(on(large, c.answer)))
		v.apply()
		v.runs(version)
		if v.count(large) != 2 {
			t.Errorf("%s: the object was asked for %d times", c.name, v.count(large))
		}
	}
	v.release("8", signed)
	v.misbehave(on(".dirtree", altered(v.files, flipByte)))
	v.refuse("dirtree: its content does not match its checksum")

	// A large file arrives in pieces over a link that keeps dropping.
	v.misbehave(on(".filez", cutAfter(v.files, 100<<10, false)))
	v.apply()
	v.runs("8")
}

func TestPullResumesAfterAKill(t *testing.T) {
	v := newVendor(t)
	v.release("1", signed)
	large := v.objectOf("/usr/large")
	v.misbehave(on(large, cutAfter(v.files, 1000, true)))
	cmd := v.command(pass("apply")...)
	v.check(cmd.Start())
	tool := v.objectOf("/usr/bin/tool")
	v.eventually("a small file is staged", func() bool {
		staged, _ := filepath.Glob(v.path("sr/ostree/repo/tmp/*/" + tool + ".file"))
		return len(staged) > 0 && v.sh(`stat -c %Y "$1"`, staged[0]) == "0"
	})
	v.check(cmd.Process.Kill())
	_ = cmd.Wait() // it was killed
	v.misbehave(nil)
	v.apply()
	v.runs("1")
	if v.count(tool) > 0 {
		t.Error("an object that had arrived was fetched again")
	}
}

func TestPullRefusesHostileObjects(t *testing.T) {
	v := newVendor(t)
	v.mount(t, "sr", "-t", "tmpfs", "-o", "size=30m", "tmpfs")
	v.release("1", signed)
	large := v.objectOf("/usr/large")
	claiming := func(size uint64) func([]byte) []byte {
		return func(data []byte) []byte {
			var bomb bytes.Buffer
			bomb.Write(data[:8+binary.BigEndian.Uint32(data)])
			binary.BigEndian.PutUint64(bomb.Bytes()[8:], size)
			deflater, _ := flate.NewWriter(&bomb, 1)
			_, _ = deflater.Write(make([]byte, 100<<20))
			deflater.Close()
			return bomb.Bytes()
		}
	}
	v.misbehave(on(large, altered(v.files, claiming(1000))))
	v.refuse("longer than the stated 1000 bytes")
	v.misbehave(on(large, altered(v.files, claiming(100<<20))))
	v.refuse("not enough free space")
	v.misbehave(on(".dirtree", altered(v.files, func([]byte) []byte { return make([]byte, 40<<20) })))
	v.release("2", signed)
	v.refuse("larger than the limit")

	v.misbehave(nil)
	v.remote("verify: none")
	store := func(kind object.Kind, data []byte) object.Checksum {
		v.write("server/objects/"+object.ID{Sum: object.Sum(data), Kind: kind}.Path(), string(data))
		return object.Sum(data)
	}
	tip := strings.TrimSpace(v.read("server/refs/heads/stable"))
	commit, err := object.DecodeCommit([]byte(v.read("server/objects/" + tip[:2] + "/" + tip[2:] + ".commit")))
	v.check(err)
	commit.Root.Tree = store(object.KindDirTree, object.DirTree{Dirs: []object.DirEntry{{Name: "..", Dir: commit.Root}}}.Encode())
	v.write("server/refs/heads/stable", store(object.KindCommit, commit.Encode()).String())
	v.refuse(`the name "\.\." would lead out of its folder`)
}

func TestPullChecksSignaturesFirst(t *testing.T) {
	v := newVendor(t)
	refuses := func(message string) {
		t.Helper()
		v.misbehave(nil)
		if v.refuse(message); v.count(".file")+v.count(".dir") > 0 {
			t.Errorf("content was fetched before %q", message)
		}
	}
	v.release("1")
	refuses("it has no GPG signature")
	v.release("1", "--gpg-sign=other@example.org")
	refuses("which is not among the trusted keys")
	v.sh(`ostree commit --repo=server -b beta "$1" os; cp server/refs/heads/beta server/refs/heads/stable`, signed)
	refuses(`bound to the refs \["beta"\], not to stable`)

	v.env = append(v.env, "GNUPGHOME="+v.path("gpg"))
	t.Cleanup(func() { v.try("gpgconf", "--kill", "all") })
	v.sh(`mkdir -m 700 gpg; echo faked-system-time 1600000000 >gpg/gpg.conf
		gpg --batch --passphrase '' --quick-generate-key expired@example.org ed25519 sign 1y
		gpg --batch --passphrase '' --quick-generate-key revoked@example.org ed25519 sign never
		gpg --export expired@example.org >m/expired.gpg; gpg --export --armor revoked@example.org >m/before.asc`)
	v.remote("gpgKeys: [expired.gpg, before.asc]")
	v.release("1", "--gpg-sign=expired@example.org")
	refuses("which has expired")
	v.release("1", "--gpg-sign=revoked@example.org")
	v.sh(`sed 's/^:-/-/' $(grep -l revoked@ gpg/openpgp-revocs.d/*) | gpg --import; gpg --export --armor revoked@example.org >m/after.asc`)
	v.remote("gpgKeys: [before.asc, after.asc]")
	refuses("which is revoked")

	// Neither Debian's ostree can sign with ed25519, so the detached metadata is written here.
	public, private, err := ed25519.GenerateKey(nil)
	v.check(err)
	v.write("m/vendor.pub", base64.StdEncoding.EncodeToString(public)+"\r\n")
	v.remote("ed25519Keys: [vendor.pub]")
	commit := v.release("1")
	refuses("it has no ed25519 signature")
	path := "server/objects/" + commit[:2] + "/" + commit[2:] + ".commit"
	sign := func(data string) {
		signatures := gvariant.Array(gvariant.MustType("aay"), gvariant.Bytes(ed25519.Sign(private, []byte(data))))
		v.write(path+"meta", string(gvariant.Dict{"ostree.sign.ed25519": signatures}.Encode().Data))
	}
	sign("something else")
	refuses("not by one of the trusted keys")
	sign(v.read(path))
	v.remote("ed25519Keys: [vendor.pub], gpgKeys: [good.asc]")
	refuses("it has no GPG signature")
	v.remote("ed25519Keys: [vendor.pub]")
	v.apply()

	v.release("2")
	v.remote("timeout: 5s")
	v.refuse("say `verify: none`")
	v.remote("verify: none")
	v.apply()
	v.runs("2")
}

func TestNoRebootIntoACommitThatIsTrustedNoMore(t *testing.T) {
	need(t, "root")
	v := newVendor(t)
	v.remote("gpgKeys: [good.asc, other.asc]")
	v.release("1", signed)
	v.apply()
	v.env = append(v.env, "BOOTED="+v.path(v.generation(0)))
	booted := filepath.Join(checkout, "e2e/testdata/booted.sh")
	second := v.release("2", "--gpg-sign=other@example.org")
	v.matches(v.run(booted, "reconcile", "apply", "m"), "Reboot to start")

	v.remote("gpgKeys: [good.asc]")
	v.matches(v.try(booted, "reconcile", "apply", "m", "--reboot").stderr, "commit .* is not trusted")
	v.matches(v.run(booted, "reconcile", "status"), "keys do not accept")
	for _, source := range []string{"remote: vendor, commit: " + second, "remote: vendor, ref: mistyped", "ref: missing"} {
		v.declare("Deployment", "os", "{stateroot: edge, source: {"+source+"}}")
		v.matches(v.try(booted, "reconcile", "apply", "m", "--reboot").stdout, "waits for its first boot, but commit .* is not trusted")
	}
	v.declare("Deployment", "os", "{stateroot: edge, source: {remote: vendor, ref: stable}}")
	v.sh(`test ! -e systemctl.log && test ! -e run-*/reboot-required`)

	v.release("3", signed)
	v.run(booted, "reconcile", "apply", "m", "--reboot")
	v.runs("3")
	v.sh(`grep -q reboot systemctl.log`)
}

func TestPullFromAnUnreachableRemote(t *testing.T) {
	v := newVendor(t)
	v.release("1", signed)
	v.apply()
	v.Close()
	v.declare("Overlay", "config", "{stateroot: edge, files: [{path: /etc/a, content: a}]}")
	v.refuse(`Deployment "os": pull vendor:stable: .*connection refused \(tried 2 times\)`)
	v.holds(v.generation(0)+"/etc/a", "a")

	// Files that come with another system wait for it.
	v.declare("Deployment", "os", "{stateroot: edge, source: {remote: vendor, ref: next}}")
	v.declare("Overlay", "config", "{stateroot: edge, files: [{path: /etc/a, content: b}]}")
	v.refuse("connection refused")
	v.holds(v.generation(0)+"/etc/a", "a")
}

func TestPullByEveryRoute(t *testing.T) {
	v := newVendor(t)
	version := 0
	pulls := func(spec string, args ...any) {
		t.Helper()
		version++
		v.release(fmt.Sprint(version), signed)
		v.sh(`test ! -d bare || ostree pull-local --repo=bare server stable`)
		v.declare("Remote", "vendor", "{gpgKeys: [good.asc], retries: 0, "+fmt.Sprintf(spec, args...)+"}")
		v.misbehave(nil)
		v.apply()
		v.runs(fmt.Sprint(version))
	}
	pulls(`url: "file://%s"`, v.path("server"))
	for _, mode := range []string{"bare", "bare-user"} {
		v.sh(`rm -rf bare; ostree init --repo=bare --mode=$1`, mode)
		pulls(`url: "file://%s"`, v.path("bare"))
	}
	v.check(os.RemoveAll(v.path("bare")))

	content, broken := serve(t, v.files, nil), serve(t, http.NotFoundHandler(), nil)
	v.write("server/mirrors", "# mirrors\r\n"+broken.URL+"\r\n\r\n"+content.URL+"\r\n")
	pulls(`url: %q, contentUrl: "mirrorlist=%s/mirrors"`, v.URL, v.URL)
	if v.count(".filez") > 0 || content.count(".filez") == 0 || content.count(".commitmeta") > 0 {
		t.Errorf("url got %q, and the mirror %q", v.requests, content.requests)
	}
	pulls(`url: "mirrorlist=%s/mirrors"`, v.URL)

	// The proxy serves the files itself, so the name needs no host behind it.
	pulls(`url: "http://updates.invalid/", proxy: %q`, v.URL)

	serverCertificate, _ := v.certificate("m/server")
	_, clients := v.certificate("m/client")
	secure := serve(t, v.files, &tls.Config{Certificates: []tls.Certificate{serverCertificate}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: clients})
	v.declare("Remote", "vendor", fmt.Sprintf("{url: %q, verify: none}", secure.URL))
	v.refuse("unknown authority")
	v.declare("Remote", "vendor", fmt.Sprintf("{url: %q, verify: none, retries: 0, caFile: server.crt}", secure.URL))
	v.refuse("certificate required|connection reset|broken pipe")
	pulls(`url: %q, caFile: server.crt, clientCert: client.crt, clientKey: client.key`, secure.URL)
	v.release("last", signed)
	v.run("ostree", "admin", "upgrade", "--sysroot=sr", "--os=edge")
	v.runs("last")
}

// A remote that the deployment's own /etc defines is changed there: libostree refuses two definitions.
func TestRemoteInRemotesD(t *testing.T) {
	v := newVendor(t)
	v.shapedTree("os", "1")
	v.write("os/usr/etc/ostree/remotes.d/vendor.conf", "[remote \"vendor\"]\nurl=http://old.invalid\nhttp2=false\n")
	v.sh(`ostree commit --repo=server -b stable "$1" os`, signed)
	v.apply()
	v.matches(v.read(v.generation(0)+"/etc/ostree/remotes.d/vendor.conf"), "(?s)url="+v.URL+".*http2=false")
	if strings.Contains(v.read("sr/ostree/repo/config"), "vendor") {
		t.Error("the remote is defined twice")
	}
}

func TestProgressBarOnlyOnATerminal(t *testing.T) {
	v := newVendor(t)
	need(t, "script")
	v.release("1", signed)
	if r := v.try(pass("apply")...); strings.Contains(r.stdout+r.stderr, "\x1b") {
		t.Errorf("escape sequences went to a pipe: %q", r)
	}
	v.release("2", signed)
	v.env = append(v.env, "TERM=xterm")
	output := v.run("script", "--quiet", "--return", "--command", "stty cols 100 rows 30; "+strings.Join(pass("apply"), " "), os.DevNull)
	v.matches(output, `pulling \w+ .* 70\d KiB, [\d.]+ \w+/s`)
	v.matches(output, "\x1b\\[32m  \\+ pull")
}
