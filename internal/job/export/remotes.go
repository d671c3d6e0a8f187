package export

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/remotes"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/source/keys"
	"reconcile/internal/sys/durable"
)

// exportRemotes describes each remote with all of its checks, or not at all.
func (x *exporter) exportRemotes() {
	found, err := remotes.Config{Sysroot: x.pass.Sysroot, SeenAt: x.Sysroot}.List()
	x.check(err)
	for _, name := range slices.Sorted(maps.Keys(found)) {
		f := found[name]
		switch why := indescribable(f); {
		case why == nil:
			x.exportRemote(f)
		case f.Owned || x.isFollowed(name):
			x.check(fmt.Errorf("the remote %s cannot be exported: %w", name, why))
		default:
			slog.Warn("a remote that no deployment follows is left out", "remote", name, "cause", why.Error())
		}
	}
}

func indescribable(f remotes.Found) error {
	switch {
	case len(f.Beyond) > 0:
		return fmt.Errorf("a Remote cannot say %s; take that out of its config, or write its manifest by hand", strings.Join(f.Beyond, ", "))
	case f.URL == "":
		return errors.New("it has no URL")
	}
	return f.Unmet
}

func (x *exporter) isFollowed(remote string) bool {
	return slices.ContainsFunc(x.pass.Sysroot.Deployments, func(d *sysroot.Deployment) bool {
		return strings.HasPrefix(d.Origin.Get("origin", "refspec"), remote+":")
	})
}

func (x *exporter) exportRemote(f remotes.Found) {
	declared := x.settings.Remotes[f.Name]
	spec := v1.RemoteSpec{
		URL: f.URL, ContentURL: f.ContentURL, Proxy: f.Proxy, VerifySummary: f.SignedSummary,
		Timeout: v1.Duration(declared.Timeout), Retries: declared.Retries,
	}
	if len(f.GPG.Entities)+len(f.Ed25519) == 0 || f.UnsignedCommits {
		spec.Verify = v1.VerifyNone
	}
	files := func(field string) (paths []v1.Path) {
		for i, source := range f.Files[field] {
			paths = append(paths, x.file(source, fmt.Sprintf("keys/%s-%s-%d", f.Name, field, i+1)))
		}
		return paths
	}
	first := func(field string) v1.Path { return append(files(field), "")[0] }
	spec.GPGKeys, spec.CAFile, spec.ClientCert, spec.ClientKey = files("gpgKeys"), first("caFile"), first("clientCert"), first("clientKey")
	switch as := "keys/" + f.Name + ".ed25519"; {
	case len(f.Ed25519) == 0:
	case x.Dir != "":
		x.check(durable.WriteFile(filepath.Join(x.Dir, as), []byte(f.Ed25519.String()), 0o644))
		spec.Ed25519Keys = []v1.Path{v1.Path(as)}
	default:
		file := first("ed25519Keys")
		text, _ := os.ReadFile(string(file)) // there may be none
		if inFile, _ := keys.ParseEd25519(string(text)); inFile.String() != f.Ed25519.String() {
			x.check(fmt.Errorf("the keys of the remote %s are in no file that a manifest could name; export with --dir", f.Name))
		}
		spec.Ed25519Keys = []v1.Path{file}
	}
	x.add(&v1.Remote{Spec: spec}, f.Name)
}
