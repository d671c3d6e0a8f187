package e2e

import (
	"archive/tar"
	"bytes"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	oci "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
)

// layer makes a layer of "name=content" files, "name->target" symlinks and "name=>target" hard links.
func (m *machine) layer(entries ...string) oci.Layer {
	var buffer bytes.Buffer
	archive := tar.NewWriter(&buffer)
	for _, entry := range entries {
		header, content := &tar.Header{Mode: 0o644}, ""
		if name, target, is := strings.Cut(entry, "->"); is {
			header.Name, header.Linkname, header.Typeflag = name, target, tar.TypeSymlink
		} else if name, target, is := strings.Cut(entry, "=>"); is {
			header.Name, header.Linkname, header.Typeflag = name, target, tar.TypeLink
		} else {
			header.Name, content, _ = strings.Cut(entry, "=")
		}
		header.Size = int64(len(content))
		m.check(archive.WriteHeader(header))
		_, err := io.WriteString(archive, content)
		m.check(err)
	}
	m.check(archive.Close())
	layer, err := tarball.LayerFromOpener(func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(buffer.Bytes())), nil })
	m.check(err)
	return layer
}

func (m *machine) image(version, architecture string, more ...oci.Layer) oci.Image {
	config := &oci.ConfigFile{OS: "linux", Architecture: architecture, RootFS: oci.RootFS{Type: "layers"}}
	config.Config.Labels = map[string]string{"org.opencontainers.image.version": version}
	image, err := mutate.ConfigFile(empty.Image, config)
	m.check(err)
	image, err = mutate.AppendLayers(image, append([]oci.Layer{
		m.layer("usr/lib/os-release=ID=image", "boot/vmlinuz-6.1=kernel", "etc/gone=x", "etc/kept=x", "usr/share/opaque/old=x", "usr/bin/tool=old", "bin->usr/bin"),
		m.layer("etc/.wh.gone=", "usr/share/opaque/+new=x", "usr/share/opaque/.wh..wh..opq=", "bin/tool="+version+" "+architecture, "usr/bin/twin=>etc/kept"),
	}, more...)...)
	m.check(err)
	return image
}

func (m *machine) deployImage(reference string) {
	m.declare("Deployment", "os", fmt.Sprintf("{stateroot: edge, source: {image: %s}}", reference))
}

// registry starts a real registry, and returns a proxy to it.
func (m *machine) registry(t *testing.T) http.Handler {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	m.check(err)
	m.check(listener.Close())
	address := listener.Addr().String()
	m.write("registry.yml", fmt.Sprintf("version: 0.1\nstorage: {filesystem: {rootdirectory: %s}}\nhttp: {addr: %q, relativeurls: true}\n", m.path("registry"), address))
	cmd := m.command(filepath.Join(unpacked("docker-registry"), "usr/bin/docker-registry"), "serve", "registry.yml")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	m.check(cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	m.eventually("the registry listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: address})
}

func TestImageFromARegistry(t *testing.T) {
	t.Parallel()
	m := newMachine(t, "package:docker-registry")
	upstream := m.registry(t)
	front := serve(t, upstream, nil)
	host := strings.TrimPrefix(front.URL, "http://")
	tag, err := name.NewTag(host + "/os:stable")
	m.check(err)
	push := func(version string, more ...oci.Layer) oci.Hash {
		front.misbehave(nil)
		var index oci.ImageIndex = empty.Index
		for _, architecture := range []string{"s390x", runtime.GOARCH} {
			platform := &oci.Platform{OS: "linux", Architecture: architecture}
			index = mutate.AppendManifests(index, mutate.IndexAddendum{Add: m.image(version, architecture, more...), Descriptor: oci.Descriptor{Platform: platform}})
		}
		m.check(remote.WriteIndex(tag, index))
		digest, err := index.Digest()
		m.check(err)
		return digest
	}
	holds := func(version string) { m.holds(m.generation(0)+"/usr/bin/tool", version+" "+runtime.GOARCH) }

	first := push("1")
	m.deployImage(tag.String())
	m.apply()
	holds("1")
	m.matches(m.sh(`cd "$1"; find etc usr/share usr/bin -type f | sort | xargs`, m.generation(0)), `^etc/kept usr/bin/tool usr/bin/twin usr/share/opaque/\+new$`)

	// An unchanged digest downloads no layer, with or without the cache.
	bottom, err := m.image("1", runtime.GOARCH).Layers()
	m.check(err)
	layerDigest, err := bottom[0].Digest()
	m.check(err)
	front.misbehave(nil)
	m.check(os.RemoveAll(m.path("sr/ostree/reconcile/cache")))
	if m.apply(); front.count(layerDigest.Hex) > 0 {
		t.Error("a layer was downloaded again")
	}

	push("2")
	m.matches(m.plan().stdout, "version 1 -> 2")
	front.misbehave(on(layerDigest.Hex, altered(upstream, flipByte)))
	m.refuse("layer 1 of 2: .*(digest|checksum)")
	front.misbehave(on(layerDigest.Hex, altered(upstream, func(b []byte) []byte { return append(b, make([]byte, 100)...) })))
	m.refuse("layer 1 of 2: .*(size|digest|Content-Length)")
	front.misbehave(once(on(layerDigest.Hex, cutAfter(upstream, 50, false))))
	m.apply()
	holds("2")

	push("3", m.layer("../../escape=x"))
	m.refuse("layer 3 of 3: .*climbs out of the tree")

	// A registry that wants a password gets the one in the usual file.
	push("4")
	front.misbehave(func(w http.ResponseWriter, r *http.Request) bool {
		user, password, _ := r.BasicAuth()
		if user+":"+password == "node:secret" {
			return false
		}
		w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
		w.WriteHeader(http.StatusUnauthorized)
		return true
	})
	m.refuse("401")
	m.write(".docker/config.json", fmt.Sprintf(`{"auths": {%q: {"auth": %q}}}`, host, base64.StdEncoding.EncodeToString([]byte("node:secret"))))
	m.apply()
	holds("4")

	m.deployImage(tag.String() + ", platform: linux/s390x")
	m.apply()
	m.holds(m.generation(0)+"/usr/bin/tool", "4 s390x")
	m.deployImage(tag.String() + ", platform: linux/mips")
	m.refuse("no image for linux/mips; on offer are: linux/s390x")

	m.deployImage(host + "/os@" + first.String())
	m.apply()
	front.Close()
	m.apply()
	holds("1")
}

func TestImageFromFiles(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.mount(t, "sr", "-t", "tmpfs", "-o", "size=20m", "tmpfs")
	folder, err := layout.Write(m.path("layout"), empty.Index)
	m.check(err)
	for tag, image := range map[string]oci.Image{
		"one": m.image("1", runtime.GOARCH), "foreign": m.image("1", "s390x"), "bomb": m.image("1", runtime.GOARCH, m.layer("usr/bomb="+string(make([]byte, 30<<20)))),
	} {
		m.check(folder.AppendImage(image, layout.WithAnnotations(map[string]string{"org.opencontainers.image.ref.name": tag})))
	}
	m.deployImage(`"oci:../layout"`)
	m.refuse("add :TAG to choose one")
	m.deployImage(`"oci:../layout:foreign"`)
	m.refuse("the image is for linux/s390x")
	m.deployImage(`"oci:../layout:bomb"`)
	m.refuse("not enough free space")
	m.deployImage(`"oci:../layout:one"`)
	m.apply()

	m.check(tarball.WriteToFile(m.path("saved.tar"), name.MustParseReference("example/os:2"), m.image("2", runtime.GOARCH)))
	m.deployImage(`"docker-archive:../saved.tar"`)
	m.apply()
	m.holds(m.generation(0)+"/usr/bin/tool", "2 "+runtime.GOARCH)
}
