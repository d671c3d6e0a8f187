package pull

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"reconcile/internal/ostree/gvariant"
)

// checkSignatures checks data against its detached metadata, with each kind of key that the remote has.
func (r Remote) checkSignatures(data, metadata []byte) error {
	if len(r.GPG.Entities)+len(r.Ed25519) == 0 {
		return nil
	}
	detached, err := gvariant.Value{Type: gvariant.DictType, Data: metadata}.Dict()
	signatures := func(key string) (all [][]byte) {
		if detached[key].Is("aay") {
			elements, _ := detached[key].Elements() // a damaged list holds no signature
			for _, element := range elements {
				all = append(all, element.Data)
			}
		}
		return all
	}
	if err == nil && len(r.GPG.Entities) > 0 {
		err = r.GPG.Verify(data, signatures("ostree.gpgsigs"))
	}
	if err == nil && len(r.Ed25519) > 0 {
		err = r.Ed25519.Verify(data, signatures("ostree.sign.ed25519"))
	}
	return err
}

// Verify checks a commit's signatures and, if it is pulled by a ref, that it was made for that ref.
func (r Remote) Verify(commit Signed, ref string) error {
	if !r.UnsignedCommits {
		if err := r.checkSignatures(commit.data, commit.signatures); err != nil {
			return fmt.Errorf("commit %s is not trusted: %w", commit.Sum.Short(), err)
		}
	}
	if binding, bound := commit.Metadata["ostree.ref-binding"]; bound && ref != "" {
		if refs, _ := binding.Texts(); !slices.Contains(refs, ref) {
			return fmt.Errorf("commit %s is bound to the refs %q, not to %s", commit.Sum.Short(), refs, ref)
		}
	}
	return nil
}

// verifySummary fetches the signatures of a summary, and checks them. A missing one is nil.
func (c *Client) verifySummary(ctx context.Context, summary []byte) error {
	if summary == nil {
		return errors.New("the remote has no summary, and verifySummary asks for a signed one")
	}
	signatures, err := c.http.Bytes(ctx, c.meta, "summary.sig", maxTextSize, nil)
	if err != nil && !isAbsent(err) {
		return err
	}
	if err := c.remote.checkSignatures(summary, signatures); err != nil {
		return fmt.Errorf("the remote's summary is not trusted: %w", err)
	}
	return nil
}
