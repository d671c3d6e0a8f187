// Package container reads the root filesystem of a container image.
package container

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/go-containerregistry/pkg/name"
)

type transport int

const (
	registry transport = iota
	layoutDir
	dockerArchive
)

// Reference says where an image is.
type Reference struct {
	transport transport
	remote    name.Reference
	path, tag string
}

// ParseReference reads a registry reference, "oci:FOLDER[:TAG]" or "docker-archive:FILE[:TAG]".
// A path that starts with / or . needs no prefix. A relative one starts at dir.
func ParseReference(text, dir string) (Reference, error) {
	prefix, rest, _ := strings.Cut(text, ":")
	var r Reference
	switch {
	case prefix == "oci":
		r.transport = layoutDir
	case prefix == "docker-archive":
		r.transport = dockerArchive
	case strings.HasPrefix(text, "/") || strings.HasPrefix(text, "."):
		rest = text
	default:
		remote, err := name.ParseReference(strings.TrimPrefix(text, "docker://"))
		if err != nil {
			return r, fmt.Errorf("%q is neither a registry reference, nor oci:FOLDER, nor docker-archive:FILE", text)
		}
		return Reference{remote: remote}, nil
	}
	if r.path, r.tag, _ = strings.Cut(rest, ":"); !filepath.IsAbs(r.path) {
		r.path = filepath.Join(dir, r.path)
	}
	info, err := os.Stat(r.path)
	switch {
	case err != nil:
		return r, err
	case r.transport == registry && info.IsDir():
		r.transport = layoutDir
	case r.transport == registry:
		r.transport = dockerArchive
	case info.IsDir() != (r.transport == layoutDir):
		return r, errors.New("oci: takes a folder, and docker-archive: a file")
	}
	return r, nil
}

// Path returns the file or folder of a local image, and "" for one in a registry.
func (r Reference) Path() string { return r.path }

// Digest returns the digest of a registry reference that has one. Such an image never changes.
func (r Reference) Digest() string {
	if digest, has := r.remote.(name.Digest); has {
		return digest.DigestStr()
	}
	return ""
}
