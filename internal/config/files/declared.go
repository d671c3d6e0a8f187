package files

// State returns what an entry of kind File, Folder or Symlink puts at its path, but for the owner.
func (e Entry) State() State { return stateOf(e) }

// SameContent reports whether two states have the same type, and the same content or target.
func (s State) SameContent(other State) (bool, error) { return sameContent(s, other) }
