// Package template replaces <[NAME]> references with the values of variables.
package template

import (
	"bytes"
	"fmt"
	"iter"
	"regexp"
	"sync"
)

var strictName = regexp.MustCompile(`^[A-Z_]+$`)

// references yields the start and the end of each <[NAME]> in text. Every pass does this for every
// file, and a regular expression would be a tenth of its time.
func references(text []byte) iter.Seq2[int, int] {
	return func(yield func(start, end int) bool) {
		for end := 0; ; {
			skipped := bytes.Index(text[end:], []byte("<["))
			if skipped < 0 {
				return
			}
			start := end + skipped
			end = start + 2
			for end < len(text) && isNameByte(text[end]) {
				end++
			}
			if end > start+2 && bytes.HasPrefix(text[end:], []byte("]>")) && !yield(start, end+2) {
				return
			}
		}
	}
}

func isNameByte(b byte) bool {
	return b == '_' || '0' <= b && b <= '9' || 'A' <= b && b <= 'Z' || 'a' <= b && b <= 'z'
}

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

var spaced = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`<\[( +\w+ *|\w+ +)\]>`) })

// Spaced yields the names in a text that would be references, but for spaces inside their brackets, each
// with the text before it.
func Spaced(text []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		if !bytes.Contains(text, []byte("<[ ")) && !bytes.Contains(text, []byte(" ]>")) || IsBinary(text) {
			return
		}
		for _, at := range spaced().FindAllIndex(text, -1) {
			if !yield(string(bytes.Trim(text[at[0]:at[1]], "<[ ]>")), text[:at[0]]) {
				return
			}
		}
	}
}

// IsBinary reports whether data is not text, and so no template.
func IsBinary(data []byte) bool { return bytes.IndexByte(data, 0) >= 0 }

// Names returns the names that a text refers to.
func Names(text []byte) (names []string) {
	for start, end := range references(text) {
		names = append(names, string(text[start+2:end-2]))
	}
	return names
}

// Expand replaces the references in text. A value is inserted as it is, and is not searched again.
func Expand(text []byte, values map[string]string) (expanded []byte, undefined []Undefined, err error) {
	if IsBinary(text) || !bytes.Contains(text, []byte("<[")) {
		return text, nil, nil
	}
	done, line := 0, 1
	expanded = make([]byte, 0, len(text))
	for start, end := range references(text) {
		line += bytes.Count(text[done:start], []byte("\n"))
		name := string(text[start+2 : end-2])
		value, defined := values[name]
		if !defined {
			value = string(text[start:end])
			undefined = append(undefined, Undefined{name, line, strictName.MatchString(name)})
		}
		expanded, done = append(append(expanded, text[done:start]...), value...), end
		if len(expanded) > maxSize {
			return nil, nil, fmt.Errorf("with its variables replaced, the file is larger than %d MiB", maxSize>>20)
		}
	}
	return append(expanded, text[done:]...), undefined, nil
}
