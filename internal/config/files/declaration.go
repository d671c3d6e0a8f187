package files

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"reconcile/internal/config/accounts"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
)

// Declaration is what was declared for a generation's /etc and /var, in a form that needs no manifests.
type Declaration struct {
	Entries []Entry `json:"-"` // from Compose
	// Lingering lists the paths of /var that were declared no more, and had not been taken back.
	Lingering []string `json:"lingering,omitempty"`
	// LingeringAs has, for each of those, the Stamp that it had.
	LingeringAs []string `json:"lingeringAs,omitempty"`
	// Former has what Recall gave for them. It follows from the stamps, and is no part of the digest.
	Former []Entry `json:"-"`
	// Unwritten lists the files and symlinks of /var that no pass had been able to write.
	Unwritten []string `json:"unwritten,omitempty"`
	// Unknown lists the resources that had failed, and whose entries were never seen.
	Unknown []Resource `json:"unknown,omitempty"`
	Report  string     `json:"report,omitempty"`
	// Inputs is the digest that the generation's record had for the same manifests.
	Inputs object.Checksum `json:"inputs,omitzero"`
}

// DeclarationDir is the folder that holds one Declaration. Its file "entries" has a line with a
// digest, and then JSON. Large content lies beside it, under its checksum.
type DeclarationDir string

const (
	entriesFile = "entries"
	pinFile     = "pinned"
	// maxInlineSize bounds the content that is kept in the entries file itself.
	maxInlineSize = 64 << 10
)

type storedDeclaration struct {
	Declaration
	Entries []storedEntry `json:"entries"`
	Former  []storedEntry `json:"former,omitempty"`
}

type storedEntry struct {
	Path       string          `json:"path"`
	Written    string          `json:"written,omitempty"`
	Kind       Kind            `json:"kind"`
	Data       []byte          `json:"data,omitempty"`
	Size       int64           `json:"size,omitempty"`
	Sum        object.Checksum `json:"sum,omitzero"`
	Target     []byte          `json:"target,omitempty"` // it need not be UTF-8
	Perm       uint32          `json:"perm,omitempty"`
	Secret     bool            `json:"secret,omitempty"`
	IsOwn      bool            `json:"own,omitempty"`
	KeepPerm   bool            `json:"keepPerm,omitempty"`
	Capability []byte          `json:"capability,omitempty"`
	Owner      string          `json:"owner,omitempty"`
	OwnerNames string          `json:"ownerNames,omitempty"`
	By         []Resource      `json:"by"`
	Units      []records.Unit  `json:"units,omitempty"`
}

// digest covers all that is stored. Every pass computes it, so it does without fmt.
func (d Declaration) digest() string {
	hash := sha256.New()
	var buffer []byte
	add := func(texts ...string) {
		for _, text := range texts {
			buffer = append(binary.AppendUvarint(buffer, uint64(len(text))), text...)
		}
	}
	add(d.Report, string(d.Inputs[:]), strconv.Itoa(len(d.Lingering)), strconv.Itoa(len(d.Unknown)))
	add(d.Lingering...)
	add(d.LingeringAs...)
	add(d.Unwritten...)
	for _, resource := range d.Unknown {
		add(string(resource))
	}
	for _, e := range d.Entries {
		add(e.Path, e.Written, e.Target, string(e.Capability), e.Owner.User, e.Owner.Group, strconv.FormatBool(e.KeepPerm), strconv.FormatBool(e.Content.Secret), strconv.FormatBool(e.Content.IsOwn))
		for _, number := range []int{int(e.Kind), int(e.Perm), len(e.Claims), len(e.Units)} {
			buffer = binary.AppendUvarint(buffer, uint64(number))
		}
		for _, claim := range e.Claims {
			add(string(claim.Resource))
		}
		for _, unit := range e.Units {
			add(unit.Name, strconv.FormatBool(unit.Restart))
		}
		buffer = append(buffer, e.Content.sum[:]...)
		hash.Write(buffer)
		buffer = buffer[:0]
	}
	hash.Write(buffer)
	return object.SumOf(hash).String() + "\n"
}

func (dir DeclarationDir) path(name string) string { return filepath.Join(string(dir), name) }

// IsPinned reports whether the declaration has been in force for its whole stateroot, so that it is
// what a rollback must find.
func (dir DeclarationDir) IsPinned() bool { return filetree.Exists(dir.path(pinFile)) }

// Pin makes IsPinned true.
func (dir DeclarationDir) Pin() error { return durable.WriteFile(dir.path(pinFile), nil, 0o600) }

// Unpin makes IsPinned false.
func (dir DeclarationDir) Unpin() error { return durable.Remove(dir.path(pinFile)) }

// Holds reports whether the folder has this declaration already.
func (dir DeclarationDir) Holds(d Declaration) bool {
	file, err := filetree.OpenRegular(dir.path(entriesFile))
	if err != nil {
		return false
	}
	defer file.Close()
	digest := d.digest()
	stored := make([]byte, len(digest))
	_, err = io.ReadFull(file, stored)
	return err == nil && string(stored) == digest
}

// Save stores a declaration. Large content that one of the others has is shared by a hard link, so
// that it goes with the last generation that needs it.
func (dir DeclarationDir) Save(d Declaration, others []DeclarationDir) error {
	if err := durable.MkdirAll(string(dir), 0o700); err != nil {
		return err
	}
	stored := storedDeclaration{Declaration: d}
	needed := map[string]bool{entriesFile: true, pinFile: true}
	for i, e := range slices.Concat(d.Entries, d.Former) {
		var err error
		if e.Content.IsOwn && e.Content.source != "" {
			if e.Content, err = dir.snapshot(e.Content, others); err != nil {
				return fmt.Errorf("%s: %w", e.Path, err)
			}
		}
		entry := storedEntry{
			Path: e.Path, Written: e.Written, Kind: e.Kind, Size: e.Content.size, Sum: e.Content.sum, Target: []byte(e.Target), Perm: e.Perm, Secret: e.Content.Secret, IsOwn: e.Content.IsOwn,
			KeepPerm: e.KeepPerm, Capability: e.Capability, Owner: e.Owner.String(), OwnerNames: e.OwnerNames.String(), By: resourcesOf(e), Units: e.Units,
		}
		if e.Content.size > maxInlineSize {
			needed[e.Content.sum.String()] = true
			err = dir.saveContent(e.Content, others)
		} else {
			entry.Data, err = stateOf(e).ReadAll()
		}
		if err != nil {
			return fmt.Errorf("%s: %w", e.Path, err)
		}
		if i < len(d.Entries) {
			stored.Entries = append(stored.Entries, entry)
		} else {
			stored.Former = append(stored.Former, entry)
		}
	}
	err := durable.Write(dir.path(entriesFile), 0o600, func(to io.Writer) error {
		if _, err := io.WriteString(to, d.digest()); err != nil {
			return err
		}
		return json.NewEncoder(to).Encode(stored)
	})
	if err != nil {
		return err
	}
	return filetree.RemoveEntries(string(dir), func(name string) bool { return !needed[name] })
}

func (dir DeclarationDir) saveContent(content Content, others []DeclarationDir) error {
	name := content.sum.String()
	if filetree.Exists(dir.path(name)) {
		return nil
	}
	for _, other := range others {
		if os.Link(other.path(name), dir.path(name)) == nil {
			return nil
		}
	}
	from, err := content.open()
	if err != nil {
		return err
	}
	defer from.Close()
	return durable.Write(dir.path(name), 0o600, func(to io.Writer) error {
		_, err := io.Copy(to, from)
		return err
	})
}

// snapshot stores a file that its service may have changed since it was read, and returns what was stored.
func (dir DeclarationDir) snapshot(content Content, others []DeclarationDir) (Content, error) {
	if err := dir.saveContent(content, others); !errors.Is(err, errChanged) {
		return content, err
	}
	from, err := filetree.OpenRegular(content.source)
	if err != nil {
		return content, err
	}
	defer from.Close()
	// An account may have made the name lead to a file that it cannot read.
	if now, err := from.Stat(); err != nil || now.ID != content.file {
		return content, fmt.Errorf("%s %w", content.source, errChanged)
	}
	hash, temp := sha256.New(), dir.path("snapshot")
	err = durable.Write(temp, 0o600, func(to io.Writer) (err error) {
		content.size, err = io.Copy(io.MultiWriter(to, hash), io.LimitReader(from, content.size))
		return err
	})
	if err != nil {
		return content, err
	}
	content.sum = object.SumOf(hash)
	content.source = dir.path(content.sum.String())
	return content, os.Rename(temp, content.source)
}

// Load reads the declaration, or returns nil if there is none. Its claims get the given position.
func (dir DeclarationDir) Load(position string) (*Declaration, error) {
	file, err := os.Open(dir.path(entriesFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	var stored storedDeclaration
	reader := bufio.NewReader(file)
	if _, err = reader.ReadString('\n'); err == nil {
		err = json.NewDecoder(reader).Decode(&stored)
	}
	if err != nil {
		return nil, fmt.Errorf("the record %s is damaged: %w", file.Name(), err)
	}
	d := stored.Declaration
	for i, s := range slices.Concat(stored.Entries, stored.Former) {
		if len(s.By) == 0 || !filepath.IsAbs(s.Path) {
			return nil, fmt.Errorf("the record %s is damaged at %q", file.Name(), s.Path)
		}
		e := Entry{
			Path: s.Path, Written: s.Written, Kind: s.Kind, Content: Content{Secret: s.Secret, IsOwn: s.IsOwn, data: s.Data, size: s.Size, sum: s.Sum}, Target: string(s.Target),
			Perm: s.Perm, KeepPerm: s.KeepPerm, Capability: s.Capability, Owner: accounts.ParseOwner(s.Owner), OwnerNames: accounts.ParseOwner(s.OwnerNames), Units: s.Units,
		}
		if s.Size > maxInlineSize {
			e.Content.source = dir.path(s.Sum.String())
		}
		for _, resource := range s.By {
			e.Claims = append(e.Claims, Claim{resource, position})
		}
		if i < len(stored.Entries) {
			d.Entries = append(d.Entries, e)
		} else {
			d.Former = append(d.Former, e)
		}
	}
	return &d, nil
}
