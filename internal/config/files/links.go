package files

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
)

// Links remembers the content of the hard links that an account may have made, and that were refused
// a new owner. Such a file is no more the account's once its other name is gone, or a tool has copied it.
type Links struct {
	Record records.File[map[string][]string]

	byPath  map[string][]string // nil until it is needed
	unsaved bool
}

const (
	// linkSample is how much of a file is read to tell it again.
	linkSample      = 1 << 20
	maxLinksPerPath = 16
)

func (l *Links) load() error {
	if l.byPath != nil {
		return nil
	}
	byPath, err := l.Record.Load()
	if err != nil {
		return spoiled{fmt.Errorf("%w; delete it", err)}
	}
	l.byPath = map[string][]string{}
	maps.Copy(l.byPath, byPath)
	return nil
}

// covers reports whether a file has anything to give away.
func (l *Links) covers(state State) bool {
	return l != nil && state.Mode.IsRegular() && state.Size > 0
}

func sampleOf(state State) (string, error) {
	content, err := state.open()
	if err != nil {
		return "", err
	}
	defer content.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, io.LimitReader(content, linkSample))
	return string(fileMark(state.Size) + sumMark(object.SumOf(hash))), err
}

func (l *Links) add(name string, state State) error {
	if !l.covers(state) {
		return nil
	}
	sample, err := sampleOf(state)
	if err := errors.Join(err, l.load()); err != nil {
		return err
	}
	if samples := l.byPath[name]; !slices.Contains(samples, sample) {
		l.byPath[name] = append(samples[max(len(samples)-maxLinksPerPath+1, 0):], sample)
		l.unsaved = true
	}
	return nil
}

// has looks at all paths, since the account can rename the file.
func (l *Links) has(state State) (bool, error) {
	if !l.covers(state) {
		return false, nil
	}
	if err := l.load(); err != nil || len(l.byPath) == 0 {
		return false, err
	}
	sample, err := sampleOf(state)
	for _, samples := range l.byPath {
		if slices.Contains(samples, sample) {
			return true, err
		}
	}
	return false, err
}

func (l *Links) isUnsaved() bool { return l != nil && l.unsaved }

func (l *Links) save() error {
	if !l.isUnsaved() {
		return nil
	}
	l.unsaved = false
	return l.Record.Save(l.byPath)
}

// checkLink refuses a new owner to a hard link, and to what was one in an account's folder.
func (s *Scope) checkLink(name string, current State) error {
	if !s.isExposed(name) {
		// Only a plain root has hard links of its own; a deployment's /etc and /var are copies.
		if current.IsLinked() && s.Prefix != "/" {
			return spoiled{fmt.Errorf("%s is a hard link, which may be another's file, so its owner is not changed; replace it with a copy", name)}
		}
		return nil
	}
	const wayOut = "which may be another's file, so its owner is not changed; move it away, or give it the declared owner by hand"
	if current.IsLinked() {
		return spoiled{errors.Join(fmt.Errorf("%s is a hard link, %s", name, wayOut), s.Links.add(name, current))}
	}
	wasLinked, err := s.Links.has(current)
	if wasLinked {
		return spoiled{fmt.Errorf("%s has the content of a hard link, %s", name, wayOut)}
	}
	return err
}
