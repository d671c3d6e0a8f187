package repo

import (
	"io"
	"io/fs"
	"sync"

	"reconcile/internal/ostree/object"
)

// Preview is an object.Store that writes nothing. It computes the names that objects would get and
// remembers metadata objects, so that a plan can see the tree that an import would make.
type Preview struct {
	repo     *Repo
	metadata sync.Map // object.ID to []byte
}

// NewPreview returns a Preview on top of r, which is nil when there is no repository yet.
func NewPreview(r *Repo) *Preview { return &Preview{repo: r} }

// Has reports whether the object can be read.
func (p *Preview) Has(id object.ID) bool {
	_, remembered := p.metadata.Load(id)
	return remembered || p.repo != nil && p.repo.Has(id)
}

// ReadMetadata reads a remembered or stored object.
func (p *Preview) ReadMetadata(id object.ID) ([]byte, error) {
	if data, remembered := p.metadata.Load(id); remembered {
		return data.([]byte), nil
	} else if p.repo == nil {
		return nil, fs.ErrNotExist
	}
	return p.repo.ReadMetadata(id)
}

// ReadHeader reads a stored object.
func (p *Preview) ReadHeader(file object.Checksum) (object.Header, error) {
	if p.repo == nil {
		return object.Header{}, fs.ErrNotExist
	}
	return p.repo.ReadHeader(file)
}

// OpenContent reads a stored object.
func (p *Preview) OpenContent(file object.Checksum) (io.ReadCloser, error) {
	if p.repo == nil {
		return nil, fs.ErrNotExist
	}
	return p.repo.OpenContent(file)
}

// WriteMetadata remembers the object.
func (p *Preview) WriteMetadata(kind object.Kind, data []byte) (object.Checksum, error) {
	sum := object.Sum(data)
	p.metadata.Store(object.ID{Sum: sum, Kind: kind}, data)
	return sum, nil
}

// WriteFile only computes the file's checksum.
func (p *Preview) WriteFile(header object.Header, content io.Reader) (object.Checksum, error) {
	hash := header.NewHash()
	if header.Mode.IsRegular() {
		if err := copyExactly(hash, content, header.Size); err != nil {
			return object.Checksum{}, err
		}
	}
	return object.SumOf(hash), nil
}
