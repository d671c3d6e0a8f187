package container

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"runtime"
	"strings"

	"github.com/docker/cli/cli/config"
	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	oci "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/tarball"

	"reconcile/internal/source/download"
)

// Image is an image whose manifest and config have been read, but none of its layers.
type Image struct {
	Digest  string // of its manifest; of its config, for a docker archive
	Version string

	image     oci.Image
	isArchive bool
	transport *http.Transport
}

// HostPlatform is the platform of this machine.
const HostPlatform = "linux/" + runtime.GOARCH

// Open finds the image for a platform. Close it when done.
func Open(ctx context.Context, ref Reference, platformName string) (_ *Image, err error) {
	platform, err := oci.ParsePlatform(platformName)
	if err != nil {
		return nil, err
	}
	i := &Image{isArchive: ref.transport == dockerArchive}
	if i.transport, err = download.Defaults.Transport(); err != nil {
		return nil, err
	}
	switch ref.transport {
	case registry:
		i.image, err = openRemote(ctx, ref.remote, *platform, i.transport)
	case layoutDir:
		i.image, err = openLayout(ref, *platform)
	case dockerArchive:
		i.image, err = openArchive(ref)
	}
	if err == nil {
		err = i.describe(*platform)
	}
	if err != nil {
		i.Close()
		return nil, err
	}
	return i, nil
}

// Close closes the connections to the registry.
func (i *Image) Close() { i.transport.CloseIdleConnections() }

func (i *Image) describe(wanted oci.Platform) error {
	settings, err := i.image.ConfigFile()
	if err != nil {
		return err
	}
	if settings.Architecture != "" && settings.Architecture != wanted.Architecture {
		return fmt.Errorf("the image is for %s, not %s; if that is meant, say so in source.platform", settings.Platform(), wanted)
	}
	identify := i.image.Digest
	if i.isArchive {
		identify = i.image.ConfigName // an archive has no manifest, and making one means compressing every layer
	}
	digest, err := identify()
	i.Digest, i.Version = digest.String(), settings.Config.Labels["org.opencontainers.image.version"]
	return err
}

func openRemote(ctx context.Context, ref name.Reference, platform oci.Platform, transport http.RoundTripper) (oci.Image, error) {
	found, err := remote.Get(ref, remote.WithContext(ctx), remote.WithTransport(transport), remote.WithUserAgent("reconcile"),
		remote.WithAuthFromKeychain(authn.NewMultiKeychain(authn.DefaultKeychain, systemKeychain{})))
	if err != nil {
		return nil, err
	}
	if !found.MediaType.IsIndex() {
		return found.Image()
	}
	index, err := found.ImageIndex()
	if err != nil {
		return nil, err
	}
	return choose(index, "", platform, 0)
}

func openLayout(ref Reference, platform oci.Platform) (oci.Image, error) {
	index, err := layout.ImageIndexFromPath(ref.path)
	if err != nil {
		return nil, fmt.Errorf("%s is not an OCI layout: %w", ref.path, err)
	}
	return choose(index, ref.tag, platform, 0)
}

func openArchive(ref Reference) (oci.Image, error) {
	if ref.tag == "" {
		return tarball.ImageFromPath(ref.path, nil)
	}
	tag, err := name.NewTag(ref.tag)
	if err != nil {
		return nil, err
	}
	return tarball.ImageFromPath(ref.path, &tag)
}

// choose picks the one image of an index that has the tag, if one is given, and suits the platform.
func choose(index oci.ImageIndex, tag string, platform oci.Platform, depth int) (oci.Image, error) {
	manifest, err := index.IndexManifest()
	if err != nil {
		return nil, err
	}
	var fitting []oci.Descriptor
	var offered []string
	for _, entry := range manifest.Manifests {
		entryTag := entry.Annotations["org.opencontainers.image.ref.name"]
		if (tag == "" || entryTag == tag) && (entry.Platform == nil || entry.Platform.Satisfies(platform)) {
			fitting = append(fitting, entry)
		}
		if entry.Platform != nil {
			entryTag += " " + entry.Platform.String()
		}
		offered = append(offered, strings.TrimSpace(entryTag))
	}
	switch {
	case len(fitting) == 0:
		return nil, fmt.Errorf("there is no image %s; on offer are: %s", strings.TrimSpace(tag+" for "+platform.String()), strings.Join(offered, ", "))
	case len(fitting) > 1 && tag == "" && fitting[0].Annotations["org.opencontainers.image.ref.name"] != fitting[1].Annotations["org.opencontainers.image.ref.name"]:
		return nil, fmt.Errorf("there are several images (%s); add :TAG to choose one", strings.Join(offered, ", "))
	case !fitting[0].MediaType.IsIndex():
		return index.Image(fitting[0].Digest)
	case depth > 4:
		return nil, errors.New("its indexes are nested too deeply")
	}
	inner, err := index.ImageIndex(fitting[0].Digest)
	if err != nil {
		return nil, err
	}
	return choose(inner, "", platform, depth+1)
}

// systemKeychain reads the credential files that OSTree systems keep for the machine itself.
type systemKeychain struct{}

func (systemKeychain) Resolve(target authn.Resource) (authn.Authenticator, error) {
	for _, path := range []string{"/run/ostree/auth.json", "/etc/ostree/auth.json", "/usr/lib/ostree/auth.json"} {
		file, err := os.Open(path)
		if err != nil {
			continue
		}
		credentials, err := config.LoadFromReader(file)
		if file.Close(); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		for _, key := range []string{target.String(), target.RegistryStr()} {
			if found, has := credentials.AuthConfigs[key]; has {
				return authn.FromConfig(authn.AuthConfig{Username: found.Username, Password: found.Password, IdentityToken: found.IdentityToken}), nil
			}
		}
	}
	return authn.Anonymous, nil
}
