package policy

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"reconcile/internal/ostree/object"
)

// machine reads a menu such as "b:trial a:booted". A generation belongs to the Deployment "os" in the
// stateroot "edge", unless a mark says otherwise.
func machine(menu string) (m Machine) {
	for entry := range strings.FieldsSeq(menu) {
		marks := strings.Split(entry, ":")
		g := Generation{ID: ID(marks[0]), Stateroot: "edge", Deployment: "os", Recorded: true}
		for _, mark := range marks[1:] {
			switch key, value, _ := strings.Cut(mark, "="); key {
			case "booted":
				m.Booted = g.ID
			case "chosen":
				m.Booted, m.Chosen = g.ID, true
			case "trial":
				g.Health = OnTrial
			case "healthy", "unhealthy":
				g.Health = Health(key)
			case "unbooted":
				g.NeverRan = true
			case "ran":
				g.Ran = true
			case "pinned":
				g.Pinned = true
			case "foreign":
				g.Deployment, g.Recorded = "", false
			case "of":
				g.Deployment = value
			case "in":
				g.Stateroot = value
			case "from":
				g.CarriedFrom = ID(value)
			}
		}
		m.Menu = append(m.Menu, g)
	}
	return m
}

func listed(ids []ID) string { return strings.Trim(fmt.Sprint(ids), "[]") }

func TestDecide(t *testing.T) {
	for _, c := range []struct {
		menu, target string
		keep         int
		prune        bool
		want         string
	}{
		{"", "n", 1, false, "n"},
		{"b a", "n", 1, false, "n b"},
		{"b a:booted", "n", 1, false, "n a"},
		{"b a:booted", "n", 0, false, "n a"},
		{"b a:booted", "a", 1, false, "a b"},
		{"b:unhealthy a", "n", 1, false, "n a"},
		{"b:unbooted a", "n", 1, false, "n a"},
		{"c b:pinned a", "n", 1, false, "n c b"},
		{"b:booted:trial a:healthy", "n:trial", 0, false, "n b a"},
		{"a:ran", "n:trial", 0, false, "n a"},
		{"a:ran:of=old", "n:trial", 1, true, "n a"},
		{"a", "n:trial", 0, false, "n"},
		{"b:foreign a", "n", 1, false, "n b"},
		{"b:of=old a:of=old", "n", 1, false, "n b a"},
		{"b:of=old a:of=old:booted", "n", 1, true, "n a"},
		{"b:of=old a:of=old", "", 0, true, "b a"},
		{"x:foreign:in=lab a", "a", 0, true, "a x"},
	} {
		m, line := machine(c.menu), Line{Name: "os", Stateroot: "edge", IsDefault: true, Keep: c.keep}
		if c.target != "" {
			line.Target = machine(c.target).Menu[0]
		}
		if got := listed(Decide(m, Declared{[]Line{line}, c.prune}).Menu.IDs()); got != c.want {
			t.Errorf("%+v gave %q", c, got)
		}
	}
}

func TestCandidates(t *testing.T) {
	for menu, want := range map[string]string{
		"c b a:booted": "c a", "b a:booted:unhealthy": "b", "b:unhealthy a": "b", "x:of=other b:unhealthy": "", "x:of=other b": "b",
	} {
		m, declared := machine(menu), Declared{Lines: []Line{{Name: "os", Stateroot: "edge"}}}
		if got := listed(m.Candidates(declared.Generations(m)["os"], true)); got != want {
			t.Errorf("%s gave %q, not %q", menu, got, want)
		}
	}
}

func TestRollBack(t *testing.T) {
	for menu, want := range map[string]ID{
		"c b a": "b", "c b:unbooted a": "a", "c b a:booted": "a", "c b:booted:trial a": "a", "c b:unhealthy a": "a", "c x:in=lab a": "a", "c x:of=other a": "a", "c b:unhealthy": "",
		"c x:of=other:ran a:ran": "x", "c x:in=lab:healthy a:ran": "x", "c b x:of=other:ran": "x", "c:foreign x:foreign a:ran": "x", "c x:foreign a:ran": "a",
		"c b a:healthy": "b", "c b:from=a a:ran": "a",
	} {
		if next, possible := machine(menu).RollBack("c"); possible != (want != "") || possible && next.Default() != want {
			t.Errorf("%s gave %v, %t", menu, next.IDs(), possible)
		}
	}
}

func TestARollbackThatWasCutShortStillCounts(t *testing.T) {
	m, rejections := machine("a b"), []Rejection{{Generation: "b"}}
	m.Menu = m.Menu.WithVerdicts(rejections)
	if next, possible := m.RollBack("a"); possible {
		t.Errorf("a second rollback gave %v", next.IDs())
	}
	if got := machine("b a").Menu.WithVerdicts(rejections)[0].Health; got != "" {
		t.Errorf("before the switch, the default is %s", got)
	}
}

func TestCarryTo(t *testing.T) {
	for menu, want := range map[string]Carry{
		"t a": Nothing, "t:booted a": Nothing, "x:in=lab:booted t a": Nothing, "t a:booted:unhealthy": Nothing,
		"a t": Everything, "a:booted t:from=a": Everything, "t:foreign a:booted": Everything, "t:foreign a:booted:unhealthy": Everything, "t a:booted": Everything,
		"t:from=a a:booted": SinceCarried, "t:from=a a:chosen": SinceCarried, "t:from=a a:booted:unhealthy": SinceCarried,
		"t a:chosen": SinceLeft, "t:from=b b a:chosen": SinceLeft,
	} {
		if got := machine(menu).CarryTo("t"); got != want {
			t.Errorf("%s gave %d, not %d", menu, got, want)
		}
	}
}

func edits(text string) Edits {
	all := Edits{}
	for pair := range strings.FieldsSeq(text) {
		path, content, _ := strings.Cut(pair, "=")
		all[path] = object.Sum([]byte(content))
	}
	return all
}

func TestTransfer(t *testing.T) {
	for _, c := range []struct {
		carry               Carry
		truth, into, before string
		want                string // copied, reverted and displaced
	}{
		{Everything, "/a=1 /b=1", "/b=2 /c=1", "", "[/a /b] [/c] [/b /c]"},
		{SinceCarried, "/a=2", "/a=1 /b=1 /own=1", "/a=1 /b=1", "[/a] [/b] []"},
		{SinceCarried, "/a=2", "/a=3", "/a=1", "[/a] [] [/a]"},
		{SinceCarried, "/a=1", "/a=3", "/a=1", "[] [] []"},
		{SinceCarried, "/d=gone", "/d/own=1 /dd=1", "", "[/d] [] [/d/own]"},
		{SinceLeft, "/a=1 /new=1", "/a=2 /own=1", "/a=1", "[/new] [] []"},
		{Nothing, "/a=1", "/b=1", "", "[] [] []"},
	} {
		truth := Etc{ID: "a", Edits: edits(c.truth), History: History{Left: edits(c.before)}}
		got := c.carry.Transfer(truth, Etc{ID: "t", Edits: edits(c.into)}, edits(c.before))
		if fmt.Sprint(got.Copy, got.Revert, got.Displaced) != c.want {
			t.Errorf("%+v gave %+v", c, got)
		}
	}
}

func TestEditsThatSitOutACarryAreNoNewsLater(t *testing.T) {
	truth := Etc{ID: "a", Edits: edits("/copied=1 /d=gone")}
	transfer := SinceCarried.Transfer(truth, Etc{ID: "t"}, nil)
	transfer.LeaveAlso(edits("/copied=0 /d/removed=1 /own=1"))
	if want := edits("/copied=1 /d=gone /own=1"); !maps.Equal(transfer.History.Left, want) {
		t.Errorf("it is left with %v, not %v", transfer.History.Left, want)
	}
}

func TestOrphans(t *testing.T) {
	going := Etc{ID: "b", Edits: edits("/copied=1 /inherited=1 /only=1 /superseded=1"), History: History{From: "a", Received: edits("/inherited=1")}}
	parent := Etc{ID: "a", Edits: edits("/copied=1 /only=0"), History: History{Left: edits("/inherited=1")}}
	namesake := Etc{ID: "a"}
	child := Etc{ID: "c", Edits: edits("/superseded=2"), History: History{From: "b", Received: edits("/superseded=1")}}
	for want, staying := range map[string][]Etc{
		"[/only]": {parent, child}, "[/copied /inherited /only /superseded]": {namesake},
		"[/only /superseded]": {parent}, "[/copied /inherited /only]": {child},
	} {
		if got := fmt.Sprint(Orphans(going, staying)); got != want {
			t.Errorf("got %s, not %s", got, want)
		}
	}
}

func TestEditsKeepNamesThatAreNotUTF8(t *testing.T) {
	var read Edits
	written := edits("/caf\xe9=1 /café=2")
	data, err := json.Marshal(written)
	if err := errors.Join(err, json.Unmarshal(data, &read)); err != nil || !maps.Equal(read, written) {
		t.Errorf("%s gave %q: %v", data, read, err)
	}
}

func TestRule(t *testing.T) {
	content := Content{Result: object.Sum([]byte("content"))}
	rejection := Rejection{Generation: "b", Result: content.Result, Others: []ID{"a"}}
	for menu, want := range map[string]Ruling{
		"a:healthy:booted": Holds, "c:trial a:booted": Holds, "c a:booted": Holds, "b:unhealthy": Holds, "b:trial:booted": Holds,
		"c:healthy a:chosen": Ends, "c:booted": Ends, "c a": Ends,
	} {
		if m := machine(menu); m.Rule(rejection, content, m.Menu[0]) != want {
			t.Errorf("%s gave %d, not %d", menu, m.Rule(rejection, content, m.Menu[0]), want)
		}
	}
	if got := machine("c").Rule(rejection, content, Generation{ID: "c", Health: Healthy, System: content.Result}); got != Holds {
		t.Errorf("a head with another system gave %d", got)
	}
	if got := machine("a").Rule(rejection, content, Generation{ID: "a", Result: content.Result}); got != Idle {
		t.Errorf("a head that has the content already gave %d", got)
	}
}

func TestChosenEntry(t *testing.T) {
	first, second := Uptime{"first", true, true}, Uptime{"second", true, true}
	waiting := Boot{}.Observe(first, "a", "a").Switch(first, "a", "b")
	chosen := waiting.Observe(second, "a", "b")
	for name, c := range map[string]struct {
		boot Boot
		want bool
	}{
		"the default waits":                    {waiting.Observe(first, "a", "b"), false},
		"another tool made a default":          {Boot{Default: "a"}.Observe(first, "a", "x"), false},
		"the machine started the older entry":  {chosen, true},
		"another tool has deployed since":      {waiting.Observe(second, "a", "x"), true},
		"a default that no pass has seen":      {Boot{}.Observe(Uptime{Stamp: "first"}, "a", "x"), true},
		"a newer generation arrives meanwhile": {chosen.Switch(second, "a", "c").Observe(second, "a", "c"), true},
		"it was made the default in between":   {chosen.Switch(second, "a", "a").Switch(second, "a", "c"), false},
	} {
		if c.boot.Chosen != c.want {
			t.Errorf("%s: %+v", name, c.boot)
		}
	}
}

func TestReboot(t *testing.T) {
	for _, c := range []struct {
		menu                      string
		inStep, required, refused bool
	}{
		{"b a", true, false, false}, {"b:booted a", false, false, false}, {"b a:booted", true, true, false},
		{"b a:booted", false, true, true}, {"b a:chosen", true, true, true},
	} {
		if got := machine(c.menu).Reboot("b", c.inStep); got.Required != c.required || (got.Refused != "") != c.refused {
			t.Errorf("%+v gave %+v", c, got)
		}
	}
}

func TestAHeldNodeRebootsOnlyToLeaveWhatWasRolledBack(t *testing.T) {
	for menu, refused := range map[string]bool{"b:unbooted a:booted": true, "b:unbooted a:booted:unhealthy": false, "b a:booted:trial": false} {
		m := machine(menu)
		m.Held = true
		if got := m.Reboot("b", true); (got.Refused != "") != refused {
			t.Errorf("%s gave %+v", menu, got)
		}
	}
}

func TestAccountNumbers(t *testing.T) {
	running, memory := Numbers{"app": 500, "late": 600}, Numbers{"app": 499, "db": 600, "web": 601}
	if got := fmt.Sprint(Reserved(running, memory, Numbers{"web": 700, "old": 601, "older": 602})); got != "map[app:500 late:600 older:602 web:601]" {
		t.Errorf("reserved %s", got)
	}
	now, changed := Remember(memory, running, Numbers{"app": 1, "db": 602, "web": 600})
	if fmt.Sprint(now) != "map[app:500 db:602 late:600 web:601]" || !slices.Equal(changed, []Renumbered{{"app", 499, 500}, {"db", 600, 602}}) {
		t.Errorf("remembered %v, with %v changed", now, changed)
	}
}

func TestProven(t *testing.T) {
	for menu, want := range map[string]ID{
		"c:unbooted b a:booted": "a", "a b:booted:unhealthy": "a", "c:unbooted b a": "b", "b:unbooted a:unbooted": "a", "b:unbooted:booted a": "b",
	} {
		m := machine(menu)
		if got := m.Proven(m.Menu[0].Stateroot); got != want {
			t.Errorf("%s gave %q, not %q", menu, got, want)
		}
	}
}

func TestAncestor(t *testing.T) {
	for name, c := range map[string]struct {
		dropped []Dropped
		want    ID
	}{
		"none":                 {nil, ""},
		"no sign":              {[]Dropped{{ID: "a", Other: 1}, {ID: "b"}}, ""},
		"the later one":        {[]Dropped{{ID: "a", Same: 3}, {ID: "b", From: "a"}}, "b"},
		"in any order":         {[]Dropped{{ID: "a", From: "b", Same: 1}, {ID: "b", Same: 1}}, "a"},
		"one that only waited": {[]Dropped{{ID: "a", Same: 1}, {ID: "b", From: "a", NeverRan: true, Same: 1, Other: 1}}, "a"},
		"in spite of drift":    {[]Dropped{{ID: "a"}, {ID: "b", From: "a", Same: 2, Other: 1}}, "b"},
		"one rolled back":      {[]Dropped{{ID: "a", From: "b", Health: Unhealthy, Same: 1}, {ID: "b", From: "a", Same: 1}}, "b"},
	} {
		if got := Ancestor(c.dropped); got != c.want {
			t.Errorf("%s: got %q, not %q", name, got, c.want)
		}
	}
}

func TestBystanders(t *testing.T) {
	for name, c := range map[string]struct {
		front   Generation
		earlier []ID
		want    string
	}{
		"one of ours":            {Generation{ID: "front"}, nil, "[front old]"},
		"another tool's new one": {Generation{ID: "front", IsStranger: true}, nil, "[old]"},
		"one that has run":       {Generation{ID: "front", IsStranger: true, Ran: true}, nil, "[front old]"},
		"a rollback's own":       {Generation{ID: "front", IsStranger: true}, []ID{"front"}, "[front old]"},
	} {
		m := Machine{Menu: Menu{{ID: "new", IsStranger: true}, c.front, {ID: "bad"}, {ID: "old", IsStranger: true}}}
		if got := m.Bystanders("bad", []Rejection{{Others: c.earlier}}); fmt.Sprint(got) != c.want {
			t.Errorf("%s: got %v, want %s", name, got, c.want)
		}
	}
	for _, health := range []Health{Unhealthy, OnTrial} {
		m := Machine{Menu: Menu{{ID: "bad"}, {ID: "copy", IsStranger: true}, {ID: "first", Health: health}, {ID: "old"}}}
		if got := m.Bystanders("bad", nil); fmt.Sprint(got) != "[first old]" {
			t.Errorf("before one that is %s: got %v", health, got)
		}
	}
}

func TestASpareCopyHasNotRunBecauseAnEarlierInstallHas(t *testing.T) {
	m := Machine{Menu: Menu{
		{ID: "bad", Deployment: "os"},
		{ID: "spare", Recorded: true, IsStranger: true},
		{ID: "good", Deployment: "os", Recorded: true, Ran: true},
		{ID: "install", Ran: true},
	}}
	if got := m.LastHealthy(m.Menu[0], m.Menu); got != "good" {
		t.Errorf("a rollback goes to %s", got)
	}
}
