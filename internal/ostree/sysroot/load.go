package sysroot

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"reconcile/internal/boot/bootloader"
	"reconcile/internal/boot/kernel"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

func (s *Sysroot) load() (err error) {
	if s.seen, err = s.readState(); err != nil {
		return err
	}
	if !repo.Exists(s.path("ostree/repo")) {
		return s.checkEmpty()
	}
	if s.Repo, err = repo.Open(s.path("ostree/repo")); err != nil {
		s.Repo = nil
		return err
	}
	dir := filepath.Join(s.loaderDir(s.seen.bootVersion), "entries")
	names, err := filetree.Names(dir)
	if err != nil {
		return err
	}
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return !isOurEntry(name) }) {
		d, err := s.readEntry(filepath.Join(dir, name))
		if err != nil {
			return fmt.Errorf("boot entry %s: %w", filepath.Join(dir, name), err)
		}
		s.Deployments = append(s.Deployments, d)
	}
	slices.SortStableFunc(s.Deployments, func(a, b *Deployment) int { return cmp.Compare(b.entry.Version, a.entry.Version) })
	return errors.Join(s.checkBootMounted(), s.findBooted())
}

// checkBootMounted tells an empty /boot from one that is not mounted. Taking the second for the
// first would have Cleanup remove every deployment.
func (s *Sysroot) checkBootMounted() error {
	if filetree.Exists(s.path("boot/loader")) {
		return nil
	}
	// Only a finished switch leaves these; one that was cut short leaves the links but no stamp.
	links, _ := filepath.Glob(s.path("ostree/boot.[01]/*"))
	if len(links) > 0 && !filetree.Exists(s.path(firstSwitchStamp)) {
		return fmt.Errorf("%s has deployments, but %s has no boot entries; mount the boot partition there first", s.Path, s.Boot())
	}
	return nil
}

func isOurEntry(name string) bool {
	return strings.HasPrefix(name, "ostree-") && strings.HasSuffix(name, ".conf")
}

func (s *Sysroot) loaderDir(version int) string {
	return s.path(fmt.Sprintf("boot/loader.%d", version))
}

func (s *Sysroot) readState() (st state, err error) {
	if st.bootVersion, err = readVersionLink(s.path("boot/loader")); err != nil {
		return st, err
	}
	if st.subVersion, err = readVersionLink(s.path(fmt.Sprintf("ostree/boot.%d", st.bootVersion))); err != nil {
		return st, err
	}
	info, err := inode.Read(s.path("ostree/deploy"))
	st.touched = info.ModTime
	return st, err
}

// readVersionLink reads a symlink NAME that points to NAME.0 or NAME.1. A missing one counts as 0.
func readVersionLink(path string) (int, error) {
	info, err := inode.Read(path)
	switch name := filepath.Base(path); {
	case err != nil || !info.Exists() || info.Target == name+".0":
		return 0, err
	case info.Target == name+".1":
		return 1, nil
	default:
		return 0, fmt.Errorf("%s must be a symlink to %s.0 or %[2]s.1; OSTree cannot share /boot with what is there now", path, name)
	}
}

var (
	bootLink    = regexp.MustCompile(`^/ostree/boot\.[01]/([^/]+)/([0-9a-f]{64})/[0-9]+$`)
	titleSuffix = regexp.MustCompile(` \(ostree(:[^:)]+)?:[0-9]+\)$`)
	bootCounter = regexp.MustCompile(`(\+[0-9]+(-[0-9]+)?)\.conf$`)
)

func (s *Sysroot) readEntry(path string) (*Deployment, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	entry := bootloader.ParseEntry(string(text))
	args := kernel.ParseArgs(entry.Options)
	link, _ := args.Value("ostree")
	match := bootLink.FindStringSubmatch(link)
	if match == nil {
		return nil, errors.New("it has no valid ostree= argument")
	}
	target, err := os.Readlink(s.path(link))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("it leads to %s, which does not exist", link)
	} else if err != nil {
		return nil, err
	}
	d, err := s.deployment(match[1], filepath.Base(target))
	if err != nil {
		return nil, err
	}
	d.entry, d.Title = entry, titleSuffix.ReplaceAllString(entry.Title, "")
	d.bootSum, _ = object.ParseChecksum(match[2])
	d.Args = slices.DeleteFunc(args, func(arg string) bool {
		return strings.HasPrefix(arg, "ostree=") || strings.HasPrefix(arg, "init=/ostree/boot.")
	})
	if counter := bootCounter.FindStringSubmatch(path); counter != nil {
		d.counter = counter[1]
	}
	return d, nil
}
