// Package accounts reads a target's own users and groups, never the host's, and keeps their numbers
// steady across upgrades.
package accounts

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Reader reads a file of a target by its absolute path there. A missing file is nil.
type Reader func(path string) ([]byte, error)

// Table holds the users or the groups of a target, in the order of its files.
type Table struct {
	names []string
	ids   map[string]uint32
}

// DB holds a target's accounts. The zero DB has none.
type DB struct{ Users, Groups Table }

// Read reads the accounts in /etc, and those in /usr/lib that nss-altfiles adds to them.
func Read(read Reader) (DB, error) {
	var db DB
	for _, dir := range []string{"/etc/", "/usr/lib/"} {
		for name, table := range map[string]*Table{"passwd": &db.Users, "group": &db.Groups} {
			text, err := read(dir + name)
			if err != nil {
				return DB{}, err
			}
			for _, fields := range parse(text) {
				if id, valid := fields.number(idField); valid {
					table.add(fields[0], id)
				}
			}
		}
	}
	return db, nil
}

// add adds an account, unless the name is taken.
func (t *Table) add(name string, id uint32) {
	if _, taken := t.ids[name]; taken {
		return
	}
	if t.ids == nil {
		t.ids = map[string]uint32{}
	}
	t.names, t.ids[name] = append(t.names, name), id
}

// Numbers returns the table's numbers by name.
func (t Table) Numbers() map[string]uint32 { return maps.Clone(t.ids) }

// TableOf returns the table with these numbers.
func TableOf(numbers map[string]uint32) (t Table) {
	for _, name := range slices.Sorted(maps.Keys(numbers)) {
		t.add(name, numbers[name])
	}
	return t
}

// Home returns a user's home by the text of a passwd file, or "".
func Home(passwd []byte, user string) string {
	if l := find(parse(passwd), user); len(l) > homeField {
		return l[homeField]
	}
	return ""
}

// Or returns db together with the accounts that only other has.
func (db DB) Or(other DB) DB {
	return DB{union(db.Users, other.Users), union(db.Groups, other.Groups)}
}

func union(tables ...Table) (all Table) {
	for _, table := range tables {
		for _, name := range table.names {
			all.add(name, table.ids[name])
		}
	}
	return all
}

// Owner is a user and a group, each a name or a number. One that is empty is left as it is.
type Owner struct{ User, Group string }

// ParseOwner reads "user:group", "user" or ":group".
func ParseOwner(s string) Owner {
	user, group, _ := strings.Cut(s, ":")
	return Owner{user, group}
}

func (o Owner) String() string { return strings.TrimSuffix(o.User+":"+o.Group, ":") }

// UnknownError says that a target has no account of some name.
type UnknownError struct{ kind, name, file string }

func (e *UnknownError) Error() string {
	return fmt.Sprintf("the target has no %s %q in /etc/%s or /usr/lib/%[3]s; add the account to the tree, or use a number", e.kind, e.name, e.file)
}

// Resolve returns the numbers for an owner, with uid and gid standing in for its empty parts.
func (db DB) Resolve(o Owner, uid, gid uint32) (uint32, uint32, error) {
	uid, known := db.Users.resolve(o.User, uid)
	if !known {
		return 0, 0, &UnknownError{"user", o.User, "passwd"}
	}
	if gid, known = db.Groups.resolve(o.Group, gid); !known {
		return 0, 0, &UnknownError{"group", o.Group, "group"}
	}
	return uid, gid, nil
}

func (t Table) resolve(name string, current uint32) (uint32, bool) {
	if id, known := t.ids[name]; known && name != "" {
		return id, true
	}
	switch name {
	case "":
		return current, true
	case "root":
		return 0, true
	}
	return line{name}.number(0)
}

// line is a line of passwd, group, shadow or gshadow, split at its colons.
type line []string

// The fields that hold numbers and members.
const (
	idField           = 2
	primaryGroupField = 3
	membersField      = 3
	homeField         = 5
)

func parse(text []byte) []line {
	var lines []line
	for raw := range strings.Lines(string(text)) {
		lines = append(lines, strings.Split(strings.TrimSuffix(raw, "\n"), ":"))
	}
	return lines
}

func format(lines []line) []byte {
	var text []byte
	for _, fields := range lines {
		text = append(text, strings.Join(fields, ":")+"\n"...)
	}
	return text
}

// isAccount is false for comments, blank lines and the + and - lines of NIS.
func (l line) isAccount() bool { return l[0] != "" && !strings.ContainsAny(l[0][:1], "#+-") }

func (l line) number(field int) (uint32, bool) {
	if field >= len(l) || !l.isAccount() {
		return 0, false
	}
	id, err := strconv.ParseUint(strings.TrimSpace(l[field]), 10, 32)
	return uint32(id), err == nil && id < math.MaxUint32
}

func (l line) setNumber(field int, id uint32) { l[field] = strconv.FormatUint(uint64(id), 10) }
