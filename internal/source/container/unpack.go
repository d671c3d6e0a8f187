package container

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"math"

	oci "github.com/google/go-containerregistry/pkg/v1"

	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/source/download"
	"reconcile/internal/source/importer"
	"reconcile/internal/sys/progress"
)

// Unpack streams the image's layers into a tree. A layer counts only once its digest has been checked.
func (i *Image) Unpack(ctx context.Context, keep importer.Keeper) (*tree.Node, error) {
	layers, err := i.image.Layers()
	if err != nil {
		return nil, err
	}
	sizes, total := make([]int64, len(layers)), int64(0)
	if !i.isArchive {
		manifest, err := i.image.Manifest()
		if err != nil || len(manifest.Layers) != len(layers) {
			return nil, errors.Join(errors.New("the image's manifest is damaged"), err)
		}
		for n, layer := range manifest.Layers {
			sizes[n], total = layer.Size, total+layer.Size
		}
	}
	meter := progress.Start("unpacking the image", total)
	defer meter.Stop()
	root := tree.NewDir(tree.PlainDir)
	for n, layer := range layers {
		err := download.Retry(ctx, download.Defaults.Retries, func() error {
			blob, err := i.openLayer(layer, sizes[n])
			if err != nil {
				return download.Final(err) // the registry's client has tried again already
			}
			defer blob.Close()
			err = importer.UnpackLayer(ctx, meter.Count(blob), root, keep)
			if err == nil {
				return nil
			}
			if errors.Is(err, repo.ErrNoSpace) || errors.As(err, new(*repo.WriteError)) {
				return download.Final(err)
			}
			// A layer that is intact is bad in itself; any other may be better next time.
			if _, damage := io.Copy(io.Discard, blob); damage != nil {
				return damage
			}
			return download.Final(err)
		})
		if err != nil {
			return nil, fmt.Errorf("layer %d of %d: %w", n+1, len(layers), err)
		}
	}
	return root, nil
}

func (i *Image) openLayer(layer oci.Layer, size int64) (io.ReadCloser, error) {
	identify, open := layer.Digest, layer.Compressed
	if i.isArchive {
		identify, open, size = layer.DiffID, layer.Uncompressed, math.MaxInt64
	}
	digest, err := identify()
	if err != nil {
		return nil, err
	}
	hasher, err := oci.Hasher(digest.Algorithm)
	if err != nil {
		return nil, err
	}
	blob, err := open()
	return &checkedBlob{ReadCloser: blob, digest: digest, hash: hasher, left: size}, err
}

// checkedBlob fails, and goes on failing, where a blob is not what its manifest says.
type checkedBlob struct {
	io.ReadCloser
	digest oci.Hash
	hash   hash.Hash
	left   int64
	err    error
}

func (b *checkedBlob) Read(p []byte) (n int, err error) {
	if b.err != nil {
		return 0, b.err
	}
	n, b.err = b.ReadCloser.Read(p)
	b.hash.Write(p[:n])
	if b.left -= int64(n); b.left < 0 {
		b.err = errors.New("it is longer than its manifest says")
	} else if errors.Is(b.err, io.EOF) && hex.EncodeToString(b.hash.Sum(nil)) != b.digest.Hex {
		b.err = fmt.Errorf("its content does not match its digest %s", b.digest)
	} else if b.err != nil && !errors.Is(b.err, io.EOF) {
		b.err = fmt.Errorf("it could not be read whole: %v", b.err) //nolint:errorlint // it must not pass for the archive's own end
	}
	return n, b.err
}
