// Package template replaces <[NAME]> references with the values of variables.
package template

import (
	"bytes"
	"fmt"
	"regexp"
)

var (
	reference  = regexp.MustCompile(`<\[[A-Za-z0-9_]+\]>`)
	strictName = regexp.MustCompile(`^[A-Z_]+$`)
)

// maxSize bounds what one template can expand to.
const maxSize = 64 << 20

// Undefined is a reference to a variable that has no value.
type Undefined struct {
	Name string
	Line int
	// Fatal is set for a name of capitals and underscores. Any other may be text that only looks
	// like a reference, and is left as it is.
	Fatal bool
}

// IsBinary reports whether data is not text, and so no template.
func IsBinary(data []byte) bool { return bytes.IndexByte(data, 0) >= 0 }

// Names returns the names that a text refers to.
func Names(text []byte) (names []string) {
	for _, match := range reference.FindAll(text, -1) {
		names = append(names, string(match[2:len(match)-2]))
	}
	return names
}

// Expand replaces the references in text. A value is inserted as it is, and is not searched again.
func Expand(text []byte, values map[string]string) (expanded []byte, undefined []Undefined, err error) {
	if IsBinary(text) || !bytes.Contains(text, []byte("<[")) {
		return text, nil, nil
	}
	done, line := 0, 1
	for _, at := range reference.FindAllIndex(text, -1) {
		line += bytes.Count(text[done:at[0]], []byte("\n"))
		name := string(text[at[0]+2 : at[1]-2])
		value, defined := values[name]
		if !defined {
			value = string(text[at[0]:at[1]])
			undefined = append(undefined, Undefined{name, line, strictName.MatchString(name)})
		}
		expanded, done = append(append(expanded, text[done:at[0]]...), value...), at[1]
		if len(expanded) > maxSize {
			return nil, nil, fmt.Errorf("with its variables replaced, the file is larger than %d MiB", maxSize>>20)
		}
	}
	return append(expanded, text[done:]...), undefined, nil
}
