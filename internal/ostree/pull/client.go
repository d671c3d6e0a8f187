// Package pull fetches commits from another OSTree repository, checking all that it receives.
package pull

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"reconcile/api/textfile"
	"reconcile/internal/ostree/gvariant"
	"reconcile/internal/ostree/keyfile"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/source/download"
	"reconcile/internal/source/keys"
)

// Remote is a repository to pull from. With no keys, commits need no signature.
type Remote struct {
	URL, ContentURL string // either may be "mirrorlist=URL"
	GPG             keys.Keyring
	Ed25519         keys.Ed25519
	// SignedSummary says that the summary needs signatures by the keys, and UnsignedCommits that it alone does.
	SignedSummary, UnsignedCommits bool
	download.Options
}

// Limits on what a server may send.
const (
	maxMetadataSize = 32 << 20
	maxTextSize     = 1 << 20
)

// Client is a connection to a Remote.
type Client struct {
	remote        Remote
	http          *download.Client
	meta, content []string   // mirrors
	local         *repo.Repo // set for file://, where the repository may have any mode
}

// Dial finds the mirrors of a remote, and checks that it is a repository that can be pulled from.
func Dial(ctx context.Context, remote Remote) (_ *Client, err error) {
	c := &Client{remote: remote}
	if c.http, err = download.NewClient(remote.Options); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			c.Close()
		}
	}()
	if c.meta, err = c.mirrors(ctx, remote.URL); err != nil {
		return nil, err
	}
	if c.content = c.meta; remote.ContentURL != "" {
		if c.content, err = c.mirrors(ctx, remote.ContentURL); err != nil {
			return nil, err
		}
	}
	var mode repo.Mode
	_, err = c.http.Bytes(ctx, c.meta, "config", maxTextSize, func(text []byte) error {
		config, err := keyfile.Parse(string(text))
		if err != nil {
			return errors.New("it is not the config of an OSTree repository")
		}
		mode, err = repo.ModeOf(config)
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no OSTree repository at %s", download.Redact(remote.URL))
	} else if err != nil || mode == repo.Archive {
		return c, err
	}
	path, isLocal := download.LocalPath(c.content[0])
	if !isLocal {
		return nil, fmt.Errorf("%s has mode %s; only an archive repository can be pulled over HTTP", download.Redact(remote.URL), mode)
	}
	if c.local, err = repo.Open(path); err != nil {
		c.local = nil
	}
	return c, err
}

// Close ends the connection.
func (c *Client) Close() {
	if c.http.Close(); c.local != nil {
		c.local.Close()
	}
}

func (c *Client) mirrors(ctx context.Context, address string) ([]string, error) {
	list, isList := strings.CutPrefix(address, "mirrorlist=")
	if !isList {
		return []string{address}, nil
	}
	data, err := c.http.Bytes(ctx, []string{list}, "", maxTextSize, nil)
	if err != nil {
		return nil, err
	}
	text, _ := textfile.Decode(data) // what is no text lists no mirror
	var mirrors []string
	for _, line := range textfile.Lines(text, "#") {
		if strings.HasPrefix(line.Text, "http://") || strings.HasPrefix(line.Text, "https://") {
			mirrors = append(mirrors, line.Text)
		}
	}
	if len(mirrors) == 0 {
		return nil, fmt.Errorf("the mirror list %s names no http:// or https:// mirror", download.Redact(list))
	}
	return mirrors, nil
}

// isAbsent also takes "forbidden" for "not found": object stores answer so when listing is not allowed.
func isAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)
}

// Resolve returns the commit that a ref points to. Like libostree, it trusts a summary where there is one.
func (c *Client) Resolve(ctx context.Context, ref string) (sum object.Checksum, err error) {
	var refs map[string]object.Checksum
	summary, err := c.http.Bytes(ctx, c.meta, "summary", maxMetadataSize, func(data []byte) (err error) {
		refs, err = parseSummary(data)
		return err
	})
	if isAbsent(err) {
		summary = nil
	}
	if c.remote.SignedSummary && (err == nil || isAbsent(err)) {
		if err := c.verifySummary(ctx, summary); err != nil {
			return sum, err
		}
	}
	if sum = refs[ref]; err == nil && sum.IsZero() {
		return sum, fmt.Errorf("the remote's summary has no ref %s; if it is new, run `ostree summary --repo=DIR --update` on the server", ref)
	} else if !isAbsent(err) {
		return sum, err
	}
	_, err = c.http.Bytes(ctx, c.meta, "refs/heads/"+ref, 1024, func(text []byte) (err error) {
		sum, err = object.ParseChecksum(strings.TrimSpace(string(text)))
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		return sum, fmt.Errorf("%s has no ref %s", download.Redact(c.remote.URL), ref)
	}
	return sum, err
}

var summaryType = gvariant.MustType("(a(s(taya{sv}))a{sv})")

func parseSummary(data []byte) (map[string]object.Checksum, error) {
	parts, err := gvariant.Value{Type: summaryType, Data: data}.Fields()
	if err != nil {
		return nil, err
	}
	entries, err := parts[0].Elements()
	refs := map[string]object.Checksum{}
	for _, entry := range entries {
		pair, err := entry.Fields()
		if err != nil {
			return nil, err
		}
		name, err1 := pair[0].Text()
		target, err2 := pair[1].Fields()
		if err := errors.Join(err1, err2); err != nil {
			return nil, err
		}
		if len(target[1].Data) != len(object.Checksum{}) {
			return nil, fmt.Errorf("the ref %q has no checksum", name)
		}
		refs[name] = object.Checksum(target[1].Data)
	}
	return refs, err
}

// Signed is a commit with its signatures.
type Signed struct {
	object.Commit
	Sum              object.Checksum
	data, signatures []byte
}

// FetchCommit fetches a commit and its signatures, and nothing else. It has yet to be verified.
func (c *Client) FetchCommit(ctx context.Context, sum object.Checksum) (Signed, error) {
	data, err := c.metadata(ctx, object.ID{Sum: sum, Kind: object.KindCommit})
	if err != nil {
		return Signed{}, err
	}
	name := "objects/" + object.ID{Sum: sum, Kind: object.KindCommitMeta}.Path()
	signatures, err := c.http.Bytes(ctx, c.meta, name, maxTextSize, nil)
	if err != nil && !isAbsent(err) {
		return Signed{}, err
	}
	commit, err := object.DecodeCommit(data)
	return Signed{commit, sum, data, signatures}, err
}

// StoredCommit is FetchCommit for a commit that was pulled before.
func StoredCommit(store object.Reader, sum object.Checksum) (Signed, error) {
	data, err := store.ReadMetadata(object.ID{Sum: sum, Kind: object.KindCommit})
	if err != nil {
		return Signed{}, err
	}
	signatures, _ := store.ReadMetadata(object.ID{Sum: sum, Kind: object.KindCommitMeta}) // Verify misses them if it must
	commit, err := object.DecodeCommit(data)
	return Signed{commit, sum, data, signatures}, err
}

func (c *Client) metadata(ctx context.Context, id object.ID) ([]byte, error) {
	return c.http.Bytes(ctx, c.content, "objects/"+id.Path(), maxMetadataSize, func(data []byte) error {
		if object.Sum(data) != id.Sum {
			return repo.ErrMismatch
		}
		return nil
	})
}
