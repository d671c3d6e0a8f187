package policy

import (
	"maps"
	"slices"
)

// Numbers holds the numbers of a stateroot's users, or those of its groups, by name.
type Numbers map[string]uint32

// Reserved returns the numbers that a new generation must keep to. Those of the running /etc come
// first. Then an account that it lacks, as after a rollback, has the number that it is remembered
// with, unless that was given to another. Of several memories, an earlier one wins.
func Reserved(running Numbers, memories ...Numbers) Numbers {
	reserved, taken := Numbers{}, map[uint32]bool{}
	for name, number := range running {
		reserved[name], taken[number] = number, true
	}
	for _, memory := range memories {
		for _, name := range slices.Sorted(maps.Keys(memory)) {
			if _, known := reserved[name]; !known && !taken[memory[name]] {
				reserved[name], taken[memory[name]] = memory[name], true
			}
		}
	}
	return reserved
}

// Renumbered is an account whose files must follow it to another number.
type Renumbered struct {
	Name     string
	From, To uint32
}

// Remember returns the memory with the accounts of the running /etc and of the next generation in it,
// and those whose number has changed. No account is ever forgotten.
func Remember(memory, running, next Numbers) (Numbers, []Renumbered) {
	now := Numbers{}
	maps.Copy(now, memory)
	maps.Copy(now, Reserved(running, next))
	var changed []Renumbered
	for _, name := range slices.Sorted(maps.Keys(memory)) {
		if now[name] != memory[name] {
			changed = append(changed, Renumbered{name, memory[name], now[name]})
		}
	}
	return now, changed
}
