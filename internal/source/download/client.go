package download

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"
)

// Client fetches http://, https:// and file:// URLs.
type Client struct {
	http    http.Client
	retries int
}

// NewClient returns a client. Close it when done.
func NewClient(o Options) (*Client, error) {
	transport, err := o.Transport()
	return &Client{http.Client{Transport: transport}, o.Retries}, err
}

// Close closes the client's connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Final marks an error that trying again will not mend.
func Final(err error) error { return finalError{err} }

type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

// Retry calls try until it succeeds, returns a Final error, or has been repeated retries times.
func Retry(ctx context.Context, retries int, try func() error) error {
	for attempt := 0; ; attempt++ {
		err := try()
		switch {
		case err == nil || errors.As(err, new(finalError)):
			return err
		case attempt == retries && retries > 0:
			return fmt.Errorf("%w (tried %d times)", err, retries+1)
		case attempt == retries:
			return err
		}
		// The pause is partly random, so that a fleet does not come back in step.
		pause := min(200*time.Millisecond<<attempt, 15*time.Second)
		select {
		case <-time.After(pause/2 + rand.N(pause)):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Fetch hands the file name, from the first of the mirrors that serves it well, to consume. That
// may be called again after it fails. If no mirror has the file, the error wraps fs.ErrNotExist.
func (c *Client) Fetch(ctx context.Context, mirrors []string, name string, consume func(io.Reader) error) error {
	return Retry(ctx, c.retries, func() error {
		var failure error
		for _, mirror := range mirrors {
			address := mirror
			if name != "" {
				address = strings.TrimSuffix(mirror, "/") + "/" + name
			}
			err := c.fetch(ctx, address, consume)
			if err == nil {
				return nil
			}
			if ctx.Err() != nil {
				return Final(context.Cause(ctx))
			}
			// Of the mirrors' answers, one that may mend counts most, and "not found" least.
			if failure == nil || errors.Is(failure, fs.ErrNotExist) || !errors.As(err, new(finalError)) {
				failure = fmt.Errorf("%s: %w", Redact(address), err)
			}
		}
		return failure
	})
}

// Bytes is Fetch for a file of at most limit bytes, which check may refuse.
func (c *Client) Bytes(ctx context.Context, mirrors []string, name string, limit int64, check func([]byte) error) (data []byte, err error) {
	err = c.Fetch(ctx, mirrors, name, func(body io.Reader) (err error) {
		if data, err = io.ReadAll(io.LimitReader(body, limit+1)); int64(len(data)) > limit {
			return Final(fmt.Errorf("it is larger than the limit of %d bytes", limit))
		} else if err != nil || check == nil {
			return err
		}
		return check(data)
	})
	return data, err
}

// LocalPath returns the path of a file:// URL.
func LocalPath(address string) (path string, isLocal bool) {
	path, isLocal = strings.CutPrefix(address, "file://")
	if unescaped, err := url.PathUnescape(path); err == nil {
		path = unescaped
	}
	return path, isLocal
}

func (c *Client) fetch(ctx context.Context, address string, consume func(io.Reader) error) error {
	if path, isLocal := LocalPath(address); isLocal {
		file, err := os.Open(path)
		if err == nil {
			defer file.Close()
			err = consume(file)
		} else {
			err = errors.Unwrap(err)
		}
		if err != nil {
			return Final(err)
		}
		return nil
	}
	body := &resumingBody{ctx: ctx, client: c, address: address}
	if err := body.request(); err != nil {
		return err
	}
	defer func() { body.response.Close() }()
	return consume(body)
}

// resumingBody asks for the rest of a file when its transfer is cut, for as long as that gains ground.
type resumingBody struct {
	ctx            context.Context
	client         *Client
	address        string
	response       io.ReadCloser
	offset, gained int64
}

// worthResuming is how much a request must have brought for the next to go on from there.
const worthResuming = 64 << 10

func (b *resumingBody) Read(p []byte) (int, error) {
	n, err := b.response.Read(p)
	b.offset, b.gained = b.offset+int64(n), b.gained+int64(n)
	switch {
	case err == nil || errors.Is(err, io.EOF):
		return n, err
	case b.gained >= worthResuming && b.request() == nil:
		return n, nil
	}
	return n, fmt.Errorf("the transfer was cut after %d bytes: %v", b.offset, err) //nolint:errorlint // it must not pass for the file's own end
}

func (b *resumingBody) request() error {
	request, err := http.NewRequestWithContext(b.ctx, http.MethodGet, b.address, nil)
	if err != nil {
		return Final(errors.New("the URL is not valid"))
	}
	request.Header.Set("User-Agent", "reconcile")
	expected := http.StatusOK
	if b.offset > 0 {
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-", b.offset))
		expected = http.StatusPartialContent
	}
	response, err := b.client.http.Do(request)
	if untrusted := new(tls.CertificateVerificationError); errors.As(err, &untrusted) {
		return Final(untrusted)
	} else if err != nil {
		return errors.Unwrap(err) // without the URL, which the caller adds
	}
	if response.StatusCode == expected {
		if b.response != nil {
			b.response.Close()
		}
		b.response, b.gained = response.Body, 0
		return nil
	}
	_, _ = io.CopyN(io.Discard, response.Body, 4<<10) // so that the connection can be used again
	response.Body.Close()
	switch code := response.StatusCode; {
	case code == http.StatusNotFound || code == http.StatusGone:
		return Final(fs.ErrNotExist)
	case code == http.StatusForbidden:
		return Final(fmt.Errorf("the server answers %s: %w", response.Status, fs.ErrPermission))
	case code >= 500 || code == http.StatusTooManyRequests || code == http.StatusRequestTimeout:
		return errors.New("the server answers " + response.Status)
	}
	return Final(errors.New("the server answers " + response.Status))
}
