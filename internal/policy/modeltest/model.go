package modeltest

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// promise names a check, so that it can be switched off.
type promise string

const (
	editsFollow     promise = "edits-follow"     // the default has the running /etc's edits, and no others are touched
	editsKept       promise = "edits-kept"       // an edit is in a generation, or set aside and named
	rootIsSafe      promise = "root-is-safe"     // an account's links lead root nowhere
	dataKept        promise = "data-kept"        // a service's data is in place, or set aside and named
	folderLeft      promise = "folder-left"      // a folder that was made as a parent is the service's
	varGoesBack     promise = "var-goes-back"    // a rollback takes declared /var files back
	converges       promise = "converges"        // what is declared arrives, whatever came before
	idempotent      promise = "idempotent"       // a second pass changes nothing
	oneSwitch       promise = "one-switch"       // the default is the old system or the new one
	rollsBack       promise = "rolls-back"       // a bad generation is left for a fit one
	rejectionHolds  promise = "rejection-holds"  // what was rejected does not come back
	rejectionEnds   promise = "rejection-ends"   // and nothing else is held back
	saysHeld        promise = "says-held"        // a pass and status say so
	heldDrift       promise = "held-drift"       // and drift is repaired meanwhile
	noRebootOnCarry promise = "no-reboot-carry"  // no reboot after a failed carry
	noRebootChosen  promise = "no-reboot-chosen" // nor out of an entry that a person chose
	reboots         promise = "reboots"          // otherwise it reboots when asked to, and only then
	numbersKept     promise = "numbers-kept"     // an account keeps its number
	filesFollow     promise = "files-follow"     // and its files
	menuKept        promise = "menu-kept"        // the menu has what is needed, and does not grow for ever
)

// certainty is an answer that the promises may leave open.
type certainty int

const (
	no certainty = iota
	maybe
	yes
)

// model is what has happened to a machine, as far as the promises depend on it.
type model struct {
	t        *rapid.T
	machine  Machine
	survey   *survey
	story    []string
	breaches []promise // those that are switched off, and have been broken

	manifests   Manifests
	history     []Content
	before, now State // around the latest step

	generations map[string]*generation
	clock       int // counts the steps
	relation    relation
	chosen      certainty // a person picked the running entry at the boot menu
	killed      bool      // the latest command was
	unseen      bool      // the menu has changed since a command of reconcile last ran to its end
	bootUnseen  bool      // and that was before this boot
	rejections  map[Content]rejection
	numbers     map[string][]int // all that each account of the OS has had
	given       map[int]bool     // the numbers that useradd has given away, or that another tool has erased
	edits, data map[string]bool  // the texts and users that nobody has replaced or removed on purpose
}

// generation is what the model remembers about one.
type generation struct {
	etc
	contents       []Content // what was last declared for it; more than one after a pass that did not finish
	made, promoted int       // when it was built, and when a pass last made it the default
	wasBooted      bool
	hadPass        bool // one ran to its end while it was booted
	unfinished     bool // the last pass for it was killed
	halfRejected   bool // a rollback from it was killed before the switch
	rejected       certainty
	later          []Content // what passes have been given since it was built; it may linger in /var
}

// survey is what all the sequences of a run have come across.
type survey struct {
	without  []string
	counts   map[string]int
	examples map[promise][]string // the shortest story that broke each promise that is switched off
}

// Check runs so many sequences of about so many steps, each on a new machine, and logs what they reached.
// A test that calls it must not be parallel, since rapid takes its settings from flags.
//
// RECONCILE_MODEL_SEQUENCES and RECONCILE_MODEL_STEPS override the numbers. RECONCILE_MODEL_WITHOUT lists,
// between commas, steps to leave out and promises whose breach is only logged; "promises" means all of those.
func Check(t *testing.T, sequences, steps int, start func(*rapid.T, Manifests) Machine) {
	setFlag(t, "rapid.checks", "RECONCILE_MODEL_SEQUENCES", sequences)
	setFlag(t, "rapid.steps", "RECONCILE_MODEL_STEPS", steps)
	s := &survey{without: strings.Split(os.Getenv("RECONCILE_MODEL_WITHOUT"), ","), counts: map[string]int{}, examples: map[promise][]string{}}
	defer func() { t.Log(s) }()
	rapid.Check(t, func(t *rapid.T) {
		first := Content{Image: Image{OS: 1, Arg: 1}, App: 1, Checks: rapid.Bool().Draw(t, "checks")}
		second := first
		second.OS = 2
		manifests := Manifests{Keep: rapid.IntRange(0, 2).Draw(t, "keep"), Roles: [2]Role{{"os", "config", first}, {"spare", "config", second}}}
		m := &model{
			t: t, machine: start(t, manifests), survey: s, manifests: manifests, history: []Content{first},
			generations: map[string]*generation{}, rejections: map[Content]rejection{},
			numbers: map[string][]int{}, given: map[int]bool{}, edits: map[string]bool{}, data: map[string]bool{},
		}
		m.tell("start with keep %d and %+v", manifests.Keep, first)
		m.look()
		m.running().contents = []Content{first}
		m.running().wasBooted = true
		m.adoptEdits(m.now.running())
		s.counts["sequences"]++
		t.Repeat(m.actions())
	})
}

// setFlag sets a flag from a variable, or else to a number, until the test ends.
func setFlag(t *testing.T, name, variable string, number int) {
	value := flag.Lookup(name).Value
	old := value.String()
	t.Cleanup(func() { _ = value.Set(old) }) // it has held that before
	if err := value.Set(cmp.Or(os.Getenv(variable), strconv.Itoa(number))); err != nil {
		t.Fatalf("%s: %v", variable, err)
	}
}

func (s *survey) String() string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(s.counts)) {
		fmt.Fprintf(&text, "\n%8d %s", s.counts[name], name)
	}
	for _, p := range slices.Sorted(maps.Keys(s.examples)) {
		fmt.Fprintf(&text, "\n\n%s", strings.Join(s.examples[p], "\n"))
	}
	return text.String()
}

func (m *model) tell(format string, args ...any) {
	m.story = append(m.story, fmt.Sprintf(format, args...))
}

func (m *model) reach(state string) { m.survey.counts["state: "+state]++ }

// broken ends the test, unless the promise is switched off.
func (m *model) broken(p promise, format string, args ...any) {
	story := append(slices.Clone(m.story), fmt.Sprintf("BROKEN %s: %s", p, fmt.Sprintf(format, args...)))
	if !slices.Contains(m.survey.without, string(p)) && !slices.Contains(m.survey.without, "promises") {
		m.t.Fatalf("\n%s\nbefore: %+v\nafter:  %+v", strings.Join(story, "\n"), m.before, m.now)
	}
	if slices.Contains(m.breaches, p) {
		return
	}
	m.breaches = append(m.breaches, p)
	m.story = story
	m.survey.counts["sequences that broke: "+string(p)]++
	if shortest := m.survey.examples[p]; shortest == nil || len(story) < len(shortest) {
		m.survey.examples[p] = story
	}
}

// look observes the machine after a step.
func (m *model) look() {
	m.clock++
	m.before, m.now = m.now, m.machine.Observe()
	if _, isListed := m.now.find(m.now.Booted); !isListed {
		m.t.Fatalf("\n%s\nthe running generation is gone from %+v", strings.Join(m.story, "\n"), m.now)
	}
	for _, g := range m.now.Menu {
		if m.generations[g.ID] == nil {
			m.generations[g.ID] = &generation{made: m.clock}
		}
	}
}

func (m *model) running() *generation { return m.generations[m.now.Booted] }
func (m *model) next() *generation    { return m.generations[m.now.next().ID] }
func (m *model) role() *Role          { return &m.manifests.Roles[m.manifests.Label] }

// switched reports whether the latest step has changed the default.
func (m *model) switched() bool { return m.before.next().ID != m.now.next().ID }

// checkAlways holds the machine to the promises that no step may break, not even one that is killed.
func (m *model) checkAlways() {
	if m.now.Breach != "" {
		m.broken(rootIsSafe, "%s", m.now.Breach)
	}
	m.checkEditsKept()
	m.checkDataKept()
}
