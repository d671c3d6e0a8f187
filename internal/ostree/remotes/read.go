package remotes

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/ostree/keyfile"
	"reconcile/internal/source/download"
	"reconcile/internal/source/keys"
	"reconcile/internal/sys/filetree"
)

// checks says which kinds of signature something needs.
type checks struct{ gpg, ed25519 bool }

func (c checks) any() bool { return c.gpg || c.ed25519 }

// read reads a remote's group, with or without what it says of the summary.
func (c Config) read(file *keyfile.File, name, dropIn string, withSummary bool) Found {
	get := func(key string) string { return file.Get(group(name), key) }
	isOn := func(key string) bool { return file.Bool(group(name), key, get(key) != "") }
	f := Found{Name: name, Owned: get(ownedKey) != "", dropIn: dropIn, Files: map[string][]string{}}
	f.URL, f.ContentURL, f.Options = get("url"), get("contenturl"), download.Defaults
	named := func(key, field string) []byte {
		if get(key) == "" {
			return nil
		}
		data, err := os.ReadFile(c.locate(get(key)))
		f.Unmet, f.Files[field] = errors.Join(f.Unmet, err), []string{c.locate(get(key))}
		return data
	}
	f.Proxy, f.CA = get("proxy"), named("tls-ca-path", "caFile")
	f.ClientCert, f.ClientKey = named("tls-client-cert-path", "clientCert"), named("tls-client-key-path", "clientKey")

	commits := checks{file.Bool(group(name), "gpg-verify", true), isOn("sign-verify")}
	summary := checks{withSummary && isOn("gpg-verify-summary"), withSummary && isOn("sign-verify-summary")}
	f.SignedSummary, f.UnsignedCommits = summary.any(), summary.any() && !commits.any()
	var gpgErr, ed25519Err error
	if commits.gpg || summary.gpg {
		f.Files["gpgKeys"] = c.keyrings(name, dropIn, get("gpgkeypath"))
		if f.GPG, gpgErr = keys.ReadKeyring(f.Files["gpgKeys"]); gpgErr == nil && f.GPG.Packets == nil {
			gpgErr = errors.New("it checks GPG signatures but has no key")
		}
	}
	if commits.ed25519 || summary.ed25519 {
		text := get("verification-ed25519-key") + "\n" + string(named("verification-ed25519-file", "ed25519Keys"))
		if get("verification-ed25519-key")+get("verification-ed25519-file") == "" {
			text = c.systemEd25519()
		}
		if f.Ed25519, ed25519Err = keys.ParseEd25519(text); ed25519Err != nil {
			ed25519Err = errors.New("it checks ed25519 signatures but names no valid key")
		}
	}
	f.Unmet = errors.Join(f.Unmet, gpgErr, ed25519Err)

	beyond := func(applies bool, key string) {
		if applies {
			f.Beyond = append(f.Beyond, key+"="+download.Redact(get(key)))
		}
	}
	for _, key := range []string{"collection-id", "custom-backend", "metalink", "unconfigured-state", "verification-spki-file", "verification-spki-key"} {
		beyond(get(key) != "", key)
	}
	beyond(isOn("tls-permissive"), "tls-permissive")
	beyond(commits.ed25519 && !slices.Contains([]string{"true", "1", "ed25519"}, strings.Trim(get("sign-verify"), " ,;")), "sign-verify")
	// A Remote has one set of keys, for commits and summary alike.
	isMixed := commits.any() && summary.any() && commits != summary
	beyond(isMixed && summary.gpg, "gpg-verify-summary")
	beyond(isMixed && summary.ed25519, "sign-verify-summary")
	return f
}

// keyrings lists the files whose keys libostree trusts for a remote.
func (c Config) keyrings(name, dropIn, keyPaths string) []string {
	own := slices.DeleteFunc([]string{c.keyring(name), filepath.Join(filepath.Dir(dropIn), name+".trustedkeys.gpg")}, func(path string) bool {
		return !filepath.IsAbs(path) || !filetree.Exists(path)
	})
	paths := own[:min(len(own), 1)]
	if global, err := c.root().Join("/usr/share/ostree/trusted.gpg.d"); err == nil && len(paths) == 0 {
		paths, _ = filepath.Glob(filepath.Join(global, "*.gpg"))
	}
	for _, path := range strings.FieldsFunc(keyPaths, func(r rune) bool { return r == ';' || r == ',' }) {
		if inside, _ := filepath.Glob(filepath.Join(c.locate(path), "*")); len(inside) > 0 {
			paths = append(paths, inside...)
		} else {
			paths = append(paths, c.locate(path))
		}
	}
	return paths
}

// systemEd25519 returns the keys that libostree trusts for a remote that names none, one a line.
func (c Config) systemEd25519() string {
	list := func(name string) (lines []string) {
		for _, dir := range []string{"/etc/ostree/", "/usr/share/ostree/"} {
			path, _ := c.root().Join(dir + name) // what cannot be reached holds no key
			more, _ := filepath.Glob(path + ".d/*")
			for _, file := range append(more, path) {
				text, _ := os.ReadFile(file)
				lines = append(lines, strings.Fields(string(text))...)
			}
		}
		return lines
	}
	revoked := list("revoked.ed25519")
	return strings.Join(slices.DeleteFunc(list("trusted.ed25519"), func(key string) bool { return slices.Contains(revoked, key) }), "\n")
}
