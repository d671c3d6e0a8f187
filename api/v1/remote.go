package v1

import "time"

// KindRemote is the kind of a Remote.
const KindRemote Kind = "Remote"

// Remote is an OSTree repository to pull from. It is written into the sysroot so that `ostree` can use it too.
type Remote struct {
	Header
	// Where the repository is, and whom to trust.
	Spec RemoteSpec `json:"spec"`
}

// RemoteSpec says where a repository is, and whom to trust.
type RemoteSpec struct {
	// An archive repository over https:// or http://, any repository at file://, or `mirrorlist=URL`
	// for a file that lists mirrors.
	URL string `json:"url" validate:"required,mirrors"`
	// Where objects are fetched from, if not from url, which then serves only refs and signatures.
	ContentURL string `json:"contentUrl,omitempty" validate:"omitempty,mirrors"`
	// Files with OpenPGP public keys, armoured or binary. A commit needs a signature by one of them.
	GPGKeys []Path `json:"gpgKeys,omitempty" validate:"dive,required"`
	// Files with ed25519 public keys in base64, one a line. Beside gpgKeys, a commit needs both kinds of signature.
	Ed25519Keys []Path `json:"ed25519Keys,omitempty" validate:"dive,required"`
	// `none` is the only way to pull unsigned commits.
	Verify Verify `json:"verify,omitempty" validate:"omitempty,verify"`
	// Whether the remote's summary needs the signatures too. With `verify: none`, it alone needs them.
	VerifySummary bool `json:"verifySummary,omitempty"`
	// The proxy to go through. Default: that of `https_proxy` or `http_proxy`.
	Proxy string `json:"proxy,omitempty" validate:"omitempty,proxy"`
	// A PEM file with the certificate authorities to trust in place of the system's.
	CAFile Path `json:"caFile,omitempty"`
	// A PEM file with the certificate that identifies this node to the server.
	ClientCert Path `json:"clientCert,omitempty"`
	// A PEM file with the key of clientCert.
	ClientKey Path `json:"clientKey,omitempty"`
	// How long the server may send nothing before a request is tried again. Default: 30s.
	Timeout Duration `json:"timeout,omitempty"`
	// How often a failed request is tried again. Default: 4.
	Retries *int `json:"retries,omitempty" validate:"omitnil,min=0,max=20"`
}

// StallLimit returns how long the server may be silent.
func (s RemoteSpec) StallLimit() time.Duration { return s.Timeout.Or(30 * time.Second) }

// RetryLimit returns how often a request is tried again.
func (s RemoteSpec) RetryLimit() int { return valueOr(s.Retries, 4) }

// KindName returns KindRemote.
func (*Remote) KindName() Kind { return KindRemote }

func (r *Remote) check(p *Problems) {
	hasKeys := len(r.Spec.GPGKeys)+len(r.Spec.Ed25519Keys) > 0
	switch {
	case !r.Spec.VerifySummary:
		p.keysOrNone(hasKeys, r.Spec.Verify, "gpgKeys or ed25519Keys", "commits")
	case !hasKeys:
		p.add("spec.verifySummary", "no key is given to check the summary with; add gpgKeys or ed25519Keys")
	}
	p.notEmptied(&r.Header, "spec.caFile", r.Spec.CAFile == "", "trust the system's authorities")
	p.notEmptied(&r.Header, "spec.gpgKeys", len(r.Spec.GPGKeys) == 0 && len(r.Spec.Ed25519Keys) > 0, "need no GPG signature")
	p.notEmptied(&r.Header, "spec.ed25519Keys", len(r.Spec.Ed25519Keys) == 0 && len(r.Spec.GPGKeys) > 0, "need no ed25519 signature")
	if (r.Spec.ClientCert == "") != (r.Spec.ClientKey == "") {
		p.add("spec", "clientCert and clientKey go together; give both")
	}
}
