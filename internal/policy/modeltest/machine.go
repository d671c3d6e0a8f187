// Package modeltest interleaves what people and services do to a machine with what reconcile does, and
// checks the promises after each step. Only tests import it.
//
// The model knows the promises and none of the code. Where they leave a choice, such as whether a
// generation is used again or made anew, it accepts each answer and goes on from the one it sees.
package modeltest

import (
	"fmt"
	"slices"
)

// Machine is what is under test. It starts out running one generation of the Manifests that it was made with.
type Machine interface {
	Observe() State
	Declare(Manifests)
	Run(Command) Outcome
	// Boot starts the entry at this place in the menu, without running anything on the way down.
	Boot(entry int)
	// Edit gives a file of the running /etc this text. An empty text removes it.
	Edit(file File, text string)
	AddUser(name string, number int)
	// WriteData has a service write one of its files, and make their folder its own.
	WriteData(file DataFile, text string)
	// Spoil has an account rearrange its home, where some paths are declared.
	Spoil(Trick)
	// Deploy has another tool make ForeignOS the default. Unless it retains them, it drops the
	// generations that are not running.
	Deploy(retain bool)
}

// File is a file in /etc.
type File int

// The files that people edit.
const (
	Local   File = iota // no OS has it
	Other               // nor this one
	Shipped             // each OS has its own text for it
	Site                // it is declared at times
	Clash               // ClashingOS has a folder there
	App                 // it is always declared, so an edit is drift
	Files               // how many there are
)

func (f File) String() string {
	return [Files]string{"local", "other", "shipped", "site", "clash", "app"}[f]
}

// DataFile is a file in a service's folder in /var.
type DataFile int

// The service's files.
const (
	Conf      DataFile = iota // it is declared at times
	DB                        // it is never declared
	DataFiles                 // how many there are
)

func (f DataFile) String() string { return [DataFiles]string{"conf", "db"}[f] }

// Trick is what an account does in its home.
type Trick string

// The tricks. Each undoes the one before it.
const (
	Tidy          Trick = "nothing out of place"
	FolderForFile Trick = "a folder in place of a declared file"
	LinkForFile   Trick = "a symlink in place of a declared file"
	LinkForFolder Trick = "a symlink in place of the folder above a declared file"
	LinkForOwned  Trick = "a symlink in place of a file whose owner is declared"
	HardLink      Trick = "a hard link in place of a file whose owner is declared"
)

// The versions of the OS are 1 to LastOS, and ForeignOS, which is never declared.
const (
	ClashingOS = 4
	LastOS     = 5
	ForeignOS  = 9
)

// Accounts returns the accounts that a version of the OS adds, as it numbers them. Each has files there.
func Accounts(os int) map[string]int {
	switch os {
	case 2:
		return map[string]int{"db": 600}
	case 3:
		return map[string]int{"web": 600, "db": 601}
	case 5:
		return map[string]int{"web": 600}
	}
	return nil
}

// ShippedText is what a version of the OS has in Shipped.
func ShippedText(os int) string { return fmt.Sprint("shipped ", os) }

// DeclaredText is the text of a version of a declared file.
func DeclaredText(version int) string { return fmt.Sprint("declared ", version) }

// Image is what takes a new generation to change: the OS, a kernel argument, and a declared file in /usr.
type Image struct{ OS, Arg, Usr int }

// Content is all that is declared, without its names. A file whose version is 0 is not declared.
type Content struct {
	Image
	Checks    bool
	App, Site int
	Conf      int // a version, ConfAbsent or FolderAbsent
}

func (c Content) String() string {
	return fmt.Sprintf("[os %d, arg %d, usr %d, checks %t, app %d, site %d, conf %d]", c.OS, c.Arg, c.Usr, c.Checks, c.App, c.Site, c.Conf)
}

// What can be declared about Conf beside a text.
const (
	ConfAbsent   = 3
	FolderAbsent = 4
)

// Role is the documents that one label selects.
type Role struct {
	Deployment, Overlay string
	Content
}

// Manifests are the documents, and the node's label.
type Manifests struct {
	Keep  int
	Roles [2]Role
	Label int
}

// Verb is a command of reconcile.
type Verb string

// The commands that change a node.
const (
	Apply      Verb = "apply"
	Rollback   Verb = "rollback"
	CarryEdits Verb = "carry-edits"
	Judge      Verb = "health"
)

// Command is one run of reconcile.
type Command struct {
	Verb                 Verb
	Reboot, Retry, Prune bool
	Sick                 bool // a health check fails, if one is run
	KillAt               int  // from 1 to 100: about how far it gets, in percent. With 0 it is not killed.
}

// Flags returns the command's flags.
func (c Command) Flags() (flags []string) {
	if c.Reboot {
		flags = append(flags, "--reboot")
	}
	if c.Retry {
		flags = append(flags, "--retry")
	}
	if c.Prune {
		flags = append(flags, "--prune")
	}
	return flags
}

// Outcome is what a command said and asked for.
type Outcome struct {
	Killed, Failed, Changed, Held bool
	Rebooted, RebootRefused       bool
	Output                        string
}

// Health is the verdict on a generation. One without checks has none.
type Health string

// The verdicts.
const (
	OnTrial   Health = "on-trial"
	Healthy   Health = "healthy"
	Unhealthy Health = "unhealthy"
)

// Generation is an entry of the boot menu.
type Generation struct {
	ID string // never used for another
	Image
	Health Health
	Etc    [Files]string  // empty where there is no file
	Users  map[string]int // but for root and the service's
	Owners []Owner
}

// Owner is the number that owns a file which the OS ships for an account.
type Owner struct {
	Account string
	Number  int
}

// State is what can be seen of a machine.
type State struct {
	Menu       []Generation
	Booted     string
	Held       bool
	Aside      []string // the texts, and the users, in what status says is set aside
	Data       [DataFiles]string
	FolderKept bool   // the service's folder has the owner and mode that the service gave it
	Spoiled    string // the path in the account's home that is not as it is declared
	Breach     string // what has happened to root's private files, at which the account's links aim
}

func (s State) find(id string) (Generation, bool) {
	index := slices.IndexFunc(s.Menu, func(g Generation) bool { return g.ID == id })
	if index < 0 {
		return Generation{}, false
	}
	return s.Menu[index], true
}

func (s State) running() Generation {
	g, _ := s.find(s.Booted)
	return g
}

func (s State) next() Generation { return s.Menu[0] }

func (s State) isWaiting() bool { return s.next().ID != s.Booted }
