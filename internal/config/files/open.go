package files

import "io"

// Open opens the content of a regular file.
func (s State) Open() (io.ReadCloser, error) { return s.open() }
