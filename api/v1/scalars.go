package v1

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Path is a path on the machine that reads the manifests. In a manifest, a relative one starts at
// the manifest's own folder; the loader makes it one that can be opened as it is.
type Path string

// Mode is permission bits, always written in octal.
type Mode uint32

// UnmarshalText reads 644, 0644 and 0o644 alike.
func (m *Mode) UnmarshalText(text []byte) error {
	bits, err := strconv.ParseUint(strings.TrimPrefix(string(text), "0o"), 8, 12)
	if err != nil {
		return fmt.Errorf("%q is not a mode; write it in octal, such as 0644", text)
	}
	*m = Mode(bits)
	return nil
}

// MarshalText writes four octal digits.
func (m Mode) MarshalText() ([]byte, error) { return fmt.Appendf(nil, "%04o", uint32(m)), nil }

// Duration is a length of time, such as 90s or 2m.
type Duration time.Duration

// UnmarshalText reads a positive duration with its unit.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(string(text))
	if err != nil || parsed <= 0 {
		return fmt.Errorf("%q is not a length of time; write it with a unit, such as 90s or 2m", text)
	}
	*d = Duration(parsed)
	return nil
}

// MarshalText writes what UnmarshalText reads.
func (d Duration) MarshalText() ([]byte, error) { return []byte(time.Duration(d).String()), nil }

// Or returns the duration, or fallback when none was given.
func (d Duration) Or(fallback time.Duration) time.Duration {
	if d == 0 {
		return fallback
	}
	return time.Duration(d)
}

// Verify says whether signatures are checked.
type Verify string

// VerifyNone turns the check off. It is the only value; leaving the field out keeps the check on.
const VerifyNone Verify = "none"

func valueOr[T any](pointer *T, fallback T) T {
	if pointer == nil {
		return fallback
	}
	return *pointer
}
