package policy

// Boot is what is remembered about why the machine does not run its default. It is stored as it is.
type Boot struct {
	Default ID `json:"default,omitempty"` // as a pass on the running machine last saw it
	// Stamp names the boot in which the default was found not to be running, and Chosen says why.
	Stamp  string `json:"stamp,omitempty"`
	Chosen bool   `json:"chosen,omitempty"`
	// OutOfStep says that the last attempt to carry edits to the default has failed.
	OutOfStep bool `json:"outOfStep,omitempty"`
	// Distrusted says that the default waits with a commit which the keys that are declared now do not accept.
	Distrusted bool `json:"distrusted,omitempty"`
}

// with returns the record for the same boot with a default. What is known of another default goes.
func (b Boot) with(def ID, stamp string) Boot {
	if b.Default != def {
		b.OutOfStep, b.Distrusted = false, false
	}
	b.Default, b.Stamp = def, stamp
	return b
}

// Uptime is what a running machine can tell about its present boot.
type Uptime struct {
	Stamp string // differs between any two boots
	// MenuIsNewer says that the boot menu was written after the machine started. It rests on the
	// clock, so it counts only for a default that no pass has seen.
	MenuIsNewer bool
	// Known says that a pass has seen the running generation before.
	Known bool
}

// Observe returns the record for a machine as it is now. An entry was chosen if the machine started it
// although another was the default. It stays so for the whole boot, unless it becomes the default.
func (b Boot) Observe(now Uptime, booted, def ID) Boot {
	switch {
	case booted == def:
		return Boot{Default: def}
	case b.Stamp == now.Stamp:
		return b.with(def, now.Stamp)
	}
	passedOver := b.Default == def || now.Known && b.Default != "" && b.Default != booted
	return Boot{Default: def, Stamp: now.Stamp, Chosen: passedOver || !now.MenuIsNewer}
}

// Switch returns the record for a machine whose default a pass has changed. b must have been observed
// in this boot.
func (b Boot) Switch(now Uptime, booted, def ID) Boot {
	if booted == def {
		return Boot{Default: def}
	}
	return b.with(def, now.Stamp)
}

// Reboot says whether the machine must restart to run its default, and whether it may do so by itself.
type Reboot struct {
	Required bool
	Refused  string // why it may not
}

// Reboot decides on a restart into the default of the next menu. inStep says that this has the edits
// of the running /etc.
func (m Machine) Reboot(next ID, inStep bool) Reboot {
	switch {
	case m.Booted == "" || next == m.Booted:
		return Reboot{}
	case m.Chosen:
		return Reboot{true, "the running generation was chosen at the boot menu; reboot by hand to leave it; unless it was rejected, `reconcile rollback` makes it the default"}
	case m.Distrusted:
		return Reboot{true, "the declared keys do not accept the commit of the waiting generation; `reconcile rollback` makes the running one the default"}
	case m.Held && m.Menu.Get(next).NeverRan && m.Menu.Get(m.Booted).Health != Unhealthy:
		return Reboot{true, "the waiting generation is declared no more, and what is declared is held; `reconcile rollback` makes the running one the default"}
	case !inStep:
		return Reboot{true, "the edits of the running /etc could not be carried to the default generation"}
	}
	return Reboot{Required: true}
}
