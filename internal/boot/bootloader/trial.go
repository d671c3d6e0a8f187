package bootloader

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/sys/durable"
)

// Trial has GRUB count the boots of the default entry, and boot another once they are used up.
type Trial struct {
	Generation string // names the counter
	Fallback   int    // an index into the menu
}

// TrialBoots is how often a generation may start without reaching its health checks. More than one
// keeps a power cut from condemning it.
const TrialBoots = 2

const (
	counterFile       = "reconcile.grubenv"
	counterHeader     = "# GRUB Environment Block\n"
	counterFileSize   = 1024 // GRUB rewrites the file in place, and cannot make it grow
	fellBack          = "fell-back"
	trialArgsVariable = "reconcile_trial_args"
	// A kernel that panics, or an initramfs that gives up, would otherwise wait for ever.
	trialArgs = "panic=10 rd.shell=0 rd.emergency=reboot"
)

func counterName(generation string) string {
	return fmt.Sprintf("reconcile_%x", sha256.Sum256([]byte(generation)))[:26]
}

func (t Trial) script() string {
	name, file := counterName(t.Generation), "/boot/"+counterFile
	var out strings.Builder
	fmt.Fprintf(&out, "set reconcile_disk=\"$root\"\nif [ ! -e %s ]; then search --no-floppy --set=reconcile_disk --file %[1]s; fi\n", file)
	file = `"($reconcile_disk)` + file + `"`
	fmt.Fprintf(&out, "if [ -e %s ]; then load_env --file %[1]s %s; fi\n", file, name)
	fmt.Fprintf(&out, "if [ -n \"$%s\" ]; then\n\tset %s='%s'\n\t", name, trialArgsVariable, trialArgs)
	for boots := range TrialBoots {
		fmt.Fprintf(&out, "if [ \"$%s\" = %d ]; then set %[1]s=%[3]d\n\tel", name, boots, boots+1)
	}
	fmt.Fprintf(&out, "se set %s=%s; set default=%s\n\tfi\n", name, fellBack, entryID(t.Fallback))
	// An entry that GRUB cannot even load goes to the fallback at once.
	fmt.Fprintf(&out, "\tset fallback=%d\n\tsave_env --file %s %s\nfi\n", t.Fallback, file, name)
	return out.String()
}

// Counters is the file in which GRUB counts boots.
type Counters struct{ Boot string }

// Arm starts the count for a generation.
func (c Counters) Arm(generation string) error {
	return c.edit(func(lines []string) []string {
		lines = without(lines, generation)
		// Only the last few can still be in a menu.
		return append(lines[max(len(lines)-4, 0):], counterName(generation)+"=0")
	})
}

// Disarm stops the count for a generation.
func (c Counters) Disarm(generation string) error {
	return c.edit(func(lines []string) []string { return without(lines, generation) })
}

// Tried reports whether GRUB has tried to start the generation since it was armed.
func (c Counters) Tried(generation string) (bool, error) {
	lines, err := c.read()
	return len(without(lines, generation)) < len(lines) && !slices.Contains(lines, counterName(generation)+"=0"), err
}

func without(lines []string, generation string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return strings.HasPrefix(line, counterName(generation)+"=") })
}

func (c Counters) read() ([]string, error) {
	text, err := os.ReadFile(filepath.Join(c.Boot, counterFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return slices.DeleteFunc(strings.Split(string(text), "\n"), func(line string) bool { return !strings.HasPrefix(line, "reconcile_") }), err
}

func (c Counters) edit(change func([]string) []string) error {
	before, err := c.read()
	after := change(before)
	if err != nil || slices.Equal(before, after) {
		return err
	}
	text := counterHeader
	for _, line := range after {
		text += line + "\n"
	}
	text += strings.Repeat("#", max(counterFileSize-len(text), 0))
	return durable.WriteFile(filepath.Join(c.Boot, counterFile), []byte(text), 0o644)
}
