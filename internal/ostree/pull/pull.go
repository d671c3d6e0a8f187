package pull

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/flate"
	"golang.org/x/sync/errgroup"

	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/source/download"
	"reconcile/internal/sys/parallel"
	"reconcile/internal/sys/progress"
)

// Pull fetches the objects of a verified commit that the repository lacks. Whatever has arrived when
// it fails is kept, under a commit that is marked partial, and the next Pull goes on from there.
func (c *Client) Pull(ctx context.Context, into *repo.Repo, t *repo.Transaction, commit Signed) error {
	if err := into.MarkPartial(commit.Sum); err != nil {
		return err
	}
	if _, err := t.WriteMetadata(object.KindCommit, commit.data); err != nil {
		return err
	}
	meter := progress.Start("pulling "+commit.Sum.Short(), 0)
	err := (&puller{Client: c, transaction: t, meter: meter, seen: map[object.ID]struct{}{}}).run(ctx, commit.Root)
	meter.Stop()
	if errors.Is(err, repo.ErrNoSpace) {
		return err // keeping the objects would leave the disk full
	}
	if err := errors.Join(err, t.Publish(context.WithoutCancel(ctx))); err != nil {
		return err
	}
	if commit.signatures != nil {
		if err := into.WriteSignatures(commit.Sum, commit.signatures); err != nil {
			return err
		}
	}
	return into.MarkComplete(commit.Sum)
}

type puller struct {
	*Client
	transaction *repo.Transaction
	meter       *progress.Meter
	files       chan object.Checksum
	walkers     *parallel.Pool

	mutex sync.Mutex
	seen  map[object.ID]struct{}
}

// run has a few goroutines walk the folders while the others fetch the files that they find.
func (p *puller) run(ctx context.Context, root object.Dir) error {
	const walkers = 2
	p.files, p.walkers = make(chan object.Checksum, 4096), parallel.NewPoolOf(walkers)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(p.files)
		return p.walk(ctx, root, 0)
	})
	for range download.Connections - walkers {
		group.Go(func() error {
			inflater := &inflater{buffer: bufio.NewReaderSize(nil, 64<<10), stream: flate.NewReader(nil)}
			for file := range p.files {
				if err := p.file(ctx, file, inflater); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

func (p *puller) isNew(id object.ID) bool {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	_, seen := p.seen[id]
	p.seen[id] = struct{}{}
	return !seen
}

// walk descends even into a folder that is stored: an earlier pull may have stopped below it.
func (p *puller) walk(ctx context.Context, dir object.Dir, depth int) error {
	if depth > object.MaxDepth {
		return object.ErrTooDeep
	}
	if _, err := obtain(ctx, p, object.ID{Sum: dir.Meta, Kind: object.KindDirMeta}, object.DecodeDirMeta); err != nil {
		return err
	}
	listing, err := obtain(ctx, p, object.ID{Sum: dir.Tree, Kind: object.KindDirTree}, object.DecodeDirTree)
	if err != nil {
		return err
	}
	for _, file := range listing.Files {
		if id := (object.ID{Sum: file.Sum}); p.isNew(id) && !p.transaction.Has(id) {
			select {
			case p.files <- file.Sum:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
	}
	return parallel.Each(ctx, p.walkers, listing.Dirs, func(sub object.DirEntry) error { return p.walk(ctx, sub.Dir, depth+1) })
}

// obtain reads a metadata object, fetching it if need be. It stores only what decodes, and returns
// the zero T for an object that has been dealt with.
func obtain[T any](ctx context.Context, p *puller, id object.ID, decode func([]byte) (T, error)) (decoded T, err error) {
	if !p.isNew(id) {
		return decoded, nil
	}
	var data []byte
	if p.transaction.Has(id) {
		data, err = p.transaction.ReadMetadata(id)
	} else {
		data, err = p.metadata(ctx, id)
	}
	if err != nil {
		return decoded, err
	}
	if decoded, err = decode(data); err != nil {
		return decoded, fmt.Errorf("object %s: %w", id, err)
	}
	_, err = p.transaction.WriteMetadata(id.Kind, data)
	return decoded, err
}

func (p *puller) file(ctx context.Context, sum object.Checksum, inflater *inflater) error {
	if p.local != nil {
		if err := errors.Join(context.Cause(ctx), p.copyFile(sum)); err != nil {
			return fmt.Errorf("object %s.file in %s: %w", sum, p.local.Path, err)
		}
		return nil
	}
	return p.http.Fetch(ctx, p.content, "objects/"+object.ID{Sum: sum}.Path()+"z", func(body io.Reader) error {
		err := inflater.read(p.meter.Count(body), func(header object.Header, content io.Reader) error {
			return p.transaction.WriteFileAs(sum, header, content)
		})
		if errors.Is(err, repo.ErrNoSpace) || errors.As(err, new(*repo.WriteError)) {
			return download.Final(err) // the fault is on this side
		}
		return err
	})
}

func (p *puller) copyFile(sum object.Checksum) error {
	header, err := p.local.ReadHeader(sum)
	if err != nil {
		return err
	}
	if !header.Mode.IsRegular() {
		return p.transaction.WriteFileAs(sum, header, nil)
	}
	content, err := p.local.OpenContent(sum)
	if err != nil {
		return err
	}
	defer content.Close()
	return p.transaction.WriteFileAs(sum, header, p.meter.Count(content))
}

// inflater reads one .filez object after another, with the same buffers.
type inflater struct {
	buffer *bufio.Reader
	stream io.ReadCloser
}

func (i *inflater) read(body io.Reader, store func(object.Header, io.Reader) error) error {
	limited := &io.LimitedReader{R: body, N: 8 << 20}
	i.buffer.Reset(limited)
	header, err := object.ReadArchiveHeader(i.buffer)
	if err != nil {
		return err
	}
	if header.Mode.IsSymlink() {
		if err := i.checkEnd(); !errors.Is(err, io.EOF) {
			return err
		}
		return store(header, nil)
	}
	// DEFLATE can go on for ever without giving a byte, but no honest stream is much longer than its content.
	limited.N = min(header.Size, 1<<60)/2*3 + 64<<10
	if err := i.stream.(flate.Resetter).Reset(i.buffer, nil); err != nil {
		return err
	}
	return store(header, i)
}

func (i *inflater) Read(p []byte) (int, error) {
	n, err := i.stream.Read(p)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("the object is cut short")
	} else if errors.Is(err, io.EOF) {
		err = i.checkEnd()
	}
	return n, err
}

// checkEnd returns io.EOF if nothing is left. Reading to the end also frees the connection.
func (i *inflater) checkEnd() error {
	if _, err := i.buffer.ReadByte(); err != nil {
		return err
	}
	return errors.New("the object goes on after its content")
}
