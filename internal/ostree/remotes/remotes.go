// Package remotes reads and writes a sysroot's remotes in libostree's form, so that `ostree` sees
// the same remotes as reconcile.
package remotes

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"reconcile/internal/ostree/keyfile"
	"reconcile/internal/ostree/pull"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/source/download"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
)

// ownedKey marks a remote that a manifest declared, and that --prune may therefore remove.
const ownedKey = "x-reconcile"

// ownedSummaryKey marks a check of the summary that a manifest asked for. Any other is never turned off.
const ownedSummaryKey = "x-reconcile-summary"

// Config is the remotes of one sysroot.
type Config struct {
	Sysroot *sysroot.Sysroot
	// SeenAt is the path at which `ostree` will see the sysroot; files are named by way of it.
	SeenAt string
}

// Found is a remote as it is configured.
type Found struct {
	pull.Remote
	Name  string
	Owned bool
	// Unmet is set when the remote asks for a check, or names a file, that cannot be had.
	Unmet error
	// Beyond lists its settings that decide whom it trusts, and that a Remote cannot have.
	Beyond []string
	// Files says where the keys and certificates were read, by the manifest's name for them.
	Files map[string][]string

	dropIn string // its file in remotes.d, if it is not in the repository's config
	twice  bool
	// asideFromSummary is the remote without a check of the summary that another tool has set up, or nil.
	asideFromSummary *Found
}

var groupName = regexp.MustCompile(`^remote "(.+)"$`)

func group(name string) string { return `remote "` + name + `"` }

// root is the default deployment, whose /etc libostree reads once it is booted.
func (c Config) root() rootpath.Dir {
	if d := c.Sysroot.Default(); d != nil {
		return rootpath.Dir(d.Root)
	}
	return rootpath.Dir(c.Sysroot.Path)
}

// List returns the remotes by name.
func (c Config) List() (map[string]Found, error) {
	all := map[string]Found{}
	if c.Sysroot.Repo == nil {
		return all, nil
	}
	dir, err := c.root().Join("/etc/ostree/remotes.d")
	if err != nil {
		return nil, err
	}
	dropIns, _ := filepath.Glob(filepath.Join(dir, "*.conf"))
	for _, path := range append([]string{""}, dropIns...) {
		file := c.Sysroot.Repo.Config
		if path != "" {
			if file, err = keyfile.Load(path); err != nil {
				return nil, err
			}
		}
		for _, heading := range file.Groups() {
			if match := groupName.FindStringSubmatch(heading); match != nil {
				found := c.read(file, match[1], path, true)
				if found.SignedSummary && file.Get(heading, ownedSummaryKey) == "" {
					found.asideFromSummary = new(c.read(file, match[1], path, false))
				}
				_, found.twice = all[found.Name]
				all[found.Name] = found
			}
		}
	}
	return all, nil
}

// locate returns the path here for a path in a remote's settings.
func (c Config) locate(path string) string {
	if rest, ours := strings.CutPrefix(path, filepath.Join(c.SeenAt, "ostree")+"/"); ours {
		return filepath.Join(c.Sysroot.Path, "ostree", rest)
	}
	if inside, err := c.root().Join(path); err == nil && filetree.Exists(inside) {
		return inside
	}
	return path
}

func (c Config) keyring(name string) string {
	return filepath.Join(c.Sysroot.Repo.Path, name+".trustedkeys.gpg")
}

// Differences says in what a configured remote is not the wanted one.
func (f Found) Differences(wanted pull.Remote) []string {
	var lines []string
	if f.twice {
		lines = append(lines, "it is defined twice, which libostree refuses; the definition in remotes.d stays")
	}
	if f.asideFromSummary != nil && !wanted.SignedSummary {
		f = *f.asideFromSummary
	}
	for _, setting := range [][3]string{{"url", f.URL, wanted.URL}, {"contentUrl", f.ContentURL, wanted.ContentURL}, {"proxy", f.Proxy, wanted.Proxy}} {
		if setting[1] != setting[2] {
			lines = append(lines, fmt.Sprintf("%s %s -> %s", setting[0], cmp.Or(download.Redact(setting[1]), "none"), cmp.Or(download.Redact(setting[2]), "none")))
		}
	}
	if f.Unmet != nil || !bytes.Equal(f.GPG.Packets, wanted.GPG.Packets) || f.Ed25519.String() != wanted.Ed25519.String() {
		lines = append(lines, "the trusted keys change")
	}
	if !bytes.Equal(f.CA, wanted.CA) || !bytes.Equal(f.ClientCert, wanted.ClientCert) || !bytes.Equal(f.ClientKey, wanted.ClientKey) {
		lines = append(lines, "the certificates change")
	}
	if f.SignedSummary != wanted.SignedSummary || f.UnsignedCommits != wanted.UnsignedCommits {
		lines = append(lines, "what must be signed changes")
	}
	return lines
}

// edit changes a remote's group where it is defined. libostree refuses one that is in two places.
func (c Config) edit(f Found, change func(*keyfile.File)) error {
	if f.dropIn == "" {
		return c.Sysroot.Repo.EditConfig(change)
	}
	file, err := keyfile.Load(f.dropIn)
	if err != nil {
		return err
	}
	change(file)
	if err := durable.WriteFile(f.dropIn, file.Bytes(), 0o644); err != nil || !f.twice {
		return err
	}
	return c.Sysroot.Repo.EditConfig(func(config *keyfile.File) { config.RemoveGroup(group(f.Name)) })
}

func filesDir(name string) string { return filepath.Join("ostree/reconcile/remotes", name) }

// Write makes f, of which only the name need be set, the wanted remote. Its other settings stay.
func (c Config) Write(f Found, wanted pull.Remote) error {
	settings := [][2]string{
		{"url", wanted.URL}, {"contenturl", wanted.ContentURL}, {"proxy", wanted.Proxy}, {ownedKey, "true"},
		{"gpg-verify", strconv.FormatBool(wanted.GPG.Packets != nil && !wanted.UnsignedCommits)}, {"gpgkeypath", ""}, {"metalink", ""},
		{"verification-ed25519-key", ""},
	}
	var ed25519 []byte
	if len(wanted.Ed25519) > 0 {
		ed25519 = []byte(wanted.Ed25519.String())
	}
	when := func(holds bool, key, value string) [2]string {
		if !holds {
			value = ""
		}
		return [2]string{key, value}
	}
	settings = append(settings, when(ed25519 != nil && !wanted.UnsignedCommits, "sign-verify", "ed25519"))
	if wanted.SignedSummary || f.asideFromSummary == nil {
		settings = append(settings,
			when(wanted.SignedSummary, ownedSummaryKey, "true"),
			when(wanted.SignedSummary && wanted.GPG.Packets != nil, "gpg-verify-summary", "true"),
			when(wanted.SignedSummary && ed25519 != nil, "sign-verify-summary", "true"))
	}
	err := writeOrRemove(c.keyring(f.Name), wanted.GPG.Packets, 0o644)
	for _, file := range []struct {
		key  string
		data []byte
	}{{"tls-ca-path", wanted.CA}, {"tls-client-cert-path", wanted.ClientCert}, {"tls-client-key-path", wanted.ClientKey}, {"verification-ed25519-file", ed25519}} {
		path, value := filepath.Join(filesDir(f.Name), file.key), ""
		if file.data != nil {
			value = filepath.Join(c.SeenAt, path)
		}
		err, settings = errors.Join(err, writeOrRemove(filepath.Join(c.Sysroot.Path, path), file.data, 0o600)), append(settings, [2]string{file.key, value})
	}
	if err != nil {
		return err
	}
	return c.edit(f, func(file *keyfile.File) {
		for _, setting := range settings {
			file.Set(group(f.Name), setting[0], setting[1])
		}
	})
}

func writeOrRemove(path string, data []byte, perm fs.FileMode) error {
	if data == nil {
		return durable.Remove(path)
	}
	return durable.WriteFile(path, data, perm)
}

// Remove deletes a remote with its keys and refs.
func (c Config) Remove(f Found) error {
	err := errors.Join(c.Sysroot.Repo.DeleteRefs(repo.Refspec{Remote: f.Name}),
		durable.Remove(c.keyring(f.Name)), filetree.Remove(filepath.Join(c.Sysroot.Path, filesDir(f.Name))))
	if err != nil {
		return err
	}
	return c.edit(f, func(file *keyfile.File) { file.RemoveGroup(group(f.Name)) })
}

// Adopt marks a remote that another tool has set up as declared.
func (c Config) Adopt(f Found) error {
	return c.edit(f, func(file *keyfile.File) { file.Set(group(f.Name), ownedKey, "true") })
}
