package suite

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"reconcile/api/textfile"
)

// Extension ends the name of a suite file.
const Extension = ".suite"

// Read reads a suite file, and the lists and keys that it names. It reports all faults together.
func Read(path string) (*Suite, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

var (
	heading = regexp.MustCompile(`^\[(.*)\]$`)
	entry   = regexp.MustCompile(`^([\w.-]+)[\s\pZ]*(\??)=[\s\pZ]*(.*)$`)
)

// Parse is Read for the text of the file.
func Parse(path, text string) (*Suite, error) {
	s := New(strings.TrimSuffix(filepath.Base(path), Extension), path)
	var faults []error
	section := ""
	for _, line := range textfile.Lines(text, "#;") {
		place := fmt.Sprintf("%s:%d", path, line.Number)
		if match := heading.FindStringSubmatch(line.Text); match != nil {
			section = cmp.Or(strings.TrimSpace(match[1]), "[]")
		} else if err := s.parseLine(section, line.Text); errors.Is(err, errIgnored) {
			slog.Warn("ignored a line that means nothing in this section of a suite", "at", place)
		} else if err != nil {
			faults = append(faults, fmt.Errorf("%s: %w", place, err))
		}
	}
	return s, errors.Join(faults...)
}

var errIgnored = errors.New("ignored")

func (s *Suite) parseLine(section, line string) error {
	if section == "environment" {
		return s.AddEnvironment(line)
	}
	match := entry.FindStringSubmatch(line)
	if match == nil {
		return errors.New("expected [section] or key = value")
	}
	key, optional, value := match[1], match[2] != "", match[3]
	switch {
	case section == "":
		return s.parseSetting(key, value, optional)
	case section == "post_install":
		return s.AddScript(key, strings.Fields(strings.ReplaceAll(value, "${suite}", s.ID)), optional)
	case optional:
		return errors.New("?= is allowed only before the first section and in [post_install]")
	case section == "repositories":
		return s.AddRepository(key, value)
	}
	return errIgnored
}

func (s *Suite) parseSetting(key, value string, optional bool) error {
	switch key {
	case "name":
		s.Name = cmp.Or(s.Name, value)
		return nil
	case "release":
		s.Release = cmp.Or(s.Release, value)
		return nil
	case "gpg_key", "packages":
	default:
		return errIgnored
	}
	if value == "" {
		return fmt.Errorf("%s names no file", key)
	}
	path := s.resolve(strings.ReplaceAll(value, "${suite}", s.ID))
	if _, err := os.Stat(path); optional && errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if key == "packages" {
		return s.AddPackageList(path)
	}
	return s.Keyring.AddFile(path)
}
