package accounts

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// After renumbering, every known account has the machine's number, and no two share one.
func TestRenumberLeavesNoClash(t *testing.T) {
	table := rapid.Custom(func(t *rapid.T) (table Table) {
		ids := rapid.Permutation([]uint32{100, 101, 102, 998, 999, 1000, 1001}).Draw(t, "ids")
		for i, name := range rapid.SliceOfDistinct(rapid.StringMatching("[a-g]"), rapid.ID).Draw(t, "names") {
			table.add(name, ids[i])
		}
		return table
	})
	rapid.Check(t, func(t *rapid.T) {
		machine, incoming := table.Draw(t, "machine"), table.Draw(t, "incoming")
		list, holders := moves(machine, incoming), map[uint32]string{}
		for name, id := range machine.ids {
			holders[id] = name
		}
		for name, id := range incoming.ids {
			now := moved(list, id)
			if own, known := machine.ids[name]; known && now != own || !known && (holders[now] != "" || id < 1000 != (now < 1000)) {
				t.Fatalf("%s goes from %d to %d", name, id, now)
			}
			holders[now] = name
		}
	})
}

// Merging never takes an account away from the machine, or gives it another number.
func FuzzMerge(f *testing.F) {
	f.Add("root:x:0:0\nme:x:500:500\n+\n", "root:x:0:0\n", "root:x:0:a,b\nnew:x:500:500\n")
	f.Fuzz(func(t *testing.T, local, before, after string) {
		reader := func(text string) Reader { return func(string) ([]byte, error) { return []byte(text), nil } }
		updates, err := Merge(reader(local), reader(before), reader(after))
		if err != nil {
			t.Fatal(err)
		}
		old, _ := Read(reader(local))
		for _, update := range updates {
			merged, _ := Read(reader(string(update.Text)))
			if slices.ContainsFunc(old.Users.names, func(name string) bool { id, has := merged.Users.ids[name]; return !has || id != old.Users.ids[name] }) {
				t.Fatalf("%q became %q", local, update.Text)
			}
		}
	})
}
