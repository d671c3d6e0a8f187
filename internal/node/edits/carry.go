package edits

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/config/accounts"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/rootpath"
)

// carry is the edits that a generation of the menu lacks.
type carry struct {
	policy.Transfer
	how         policy.Carry
	truth, into *etc
	offered     policy.Edits          // those of the truth over which no declared file wins
	withheld    policy.Edits          // its others
	before      policy.Edits          // those that into had got before
	unsettled   policy.Edits          // what a carry that did not finish has written
	stale       []string              // see staleOriginals
	misfits     []string              // see sharedOriginals
	shared      []string              // see sharedOriginals
	last        records.Carried       // the record of that
	places      etcmerge.Destinations // in into
}

// planCarry returns nil if d is to keep its /etc as it is.
func planCarry(p *pass.Pass, d *sysroot.Deployment) (*carry, error) {
	survey := pass.SurveyOf(p)
	c := &carry{how: survey.CarryTo(pass.Name(d)), withheld: policy.Edits{}}
	if c.how == policy.Nothing {
		return nil, nil
	}
	var err1, err2 error
	c.truth, err1 = read(p, survey.Deployment(survey.Truth(d.Stateroot)))
	c.into, err2 = read(p, d)
	record, err3 := p.Records.Generation(d.ID()).Load()
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, err
	}
	c.places = etcmerge.NewDestinations(d.Root, nil)
	if c.how == policy.SinceCarried {
		c.last = *record.Carried
	}
	c.unsettled = record.Begun.Written(pass.Name(c.truth.Deployment), c.into.edits)
	c.before = c.last.Changes.With(c.unsettled)
	if c.offered, err1 = c.truth.withDrift(); err1 != nil {
		return nil, err1
	}
	// Where both declare an owner, another one is only drift.
	for _, name := range c.truth.regranted() {
		if c.into.decides(name) {
			c.offered[name] = c.truth.edits[name]
		}
	}
	maps.DeleteFunc(c.offered, func(_ string, edit object.Checksum) bool { return edit.IsZero() })
	afterwards := etcmerge.NewDestinations(d.Root, c.truth.changes)
	for _, change := range c.truth.changes {
		moved := change
		moved.Path = afterwards.Of(change.Path)
		if !c.offered[change.Path].IsZero() && (c.into.declaresOver(change) || c.into.declaresOver(moved)) {
			c.withheld[change.Path] = c.offered[change.Path]
			delete(c.offered, change.Path)
			delete(c.before, change.Path)
			if c.replacesFolder(change.Path) {
				c.offerAgain(change.Path)
			}
		}
	}
	// That the truth has a declared file in the place of an edit does not mean that it was taken back.
	own, homeless := policy.Edits{}, policy.Edits{}
	for name, edit := range c.into.edits {
		isMode := !c.before[name].IsZero() && isFolder(filepath.Join(c.truth.Root, name)) // of a folder that a manifest made
		switch {
		case !c.truth.wrote(name) || !c.offered[name].IsZero() || isMode:
			own[name] = edit
		case !c.truth.hasFolder(path.Dir(name)):
			homeless[name] = edit
		}
	}
	c.spreadRemovals(own)
	c.followMoves(own)
	c.Transfer = c.how.Transfer(c.truth.with(c.offered), c.into.with(own), c.before)
	c.LeaveAlso(c.into.edits)
	c.DisplaceOwn(homeless, nil)
	c.displaceAtDestinations()
	if c.last.Rollback {
		maps.DeleteFunc(own, func(name string, _ object.Checksum) bool { return slices.Contains(accounts.Files, name) }) // they are joined
		c.DisplaceOwn(own, c.before)
	}
	c.stale = c.staleOriginals()
	c.shared, c.misfits = c.sharedOriginals()
	isOnRecord := record.Begun.From == "" && maps.Equal(c.offered.With(c.withheld), c.last.Changes.With(c.last.Hidden))
	if c.how == policy.SinceCarried && maps.Equal(c.offered, c.before) && isOnRecord && len(c.stale) == 0 {
		return nil, nil
	}
	return c, nil
}

// spreadRemovals prepares for taking back the removal of a folder. If that had to stay for the sake of
// a declared file, the generation has the removals of all else in it instead.
func (c *carry) spreadRemovals(own policy.Edits) {
	removal := etcmerge.Removal()
	for dir, edit := range maps.Clone(c.before) {
		if edit != removal || c.offered[dir] == removal || !isFolder(filepath.Join(c.into.Root, dir)) || !c.into.ledger.Replaces(dir) {
			continue
		}
		own[dir] = removal
		for name, edit := range own {
			if edit == removal && rootpath.Under(name, dir) {
				c.before[name] = removal
			}
		}
	}
}

// replacesFolder reports whether the truth has a file or a symlink where the generation has a folder.
func (c *carry) replacesFolder(name string) bool {
	local := modeOf(filepath.Join(c.truth.Root, name))
	return local != 0 && !local.IsDir() && isFolder(filepath.Join(c.into.Root, name))
}

// offerAgain leaves the generation the edits that it has got in a folder, as long as that has to stay.
func (c *carry) offerAgain(dir string) {
	for name, edit := range c.before {
		if rootpath.Under(name, dir) {
			c.offered[name] = edit
		}
	}
}

// declaresOver reports whether a declared path stands in the place of a change, or of its folder.
func (e *etc) declaresOver(c etcmerge.Change) bool {
	for name := c.Path; name != "/etc" && name != "/"; name = path.Dir(name) {
		if record, _ := e.ledger.Lookup(name); record.Replaced && !isFolder(filepath.Join(e.Root, name)) {
			return true
		}
	}
	return c.Local.Exists() && !c.Local.Mode.IsDir() && e.ledger.Replaces(c.Path)
}

// ErrClash says that a generation's files have account numbers that the running /etc has since given
// to others. Only building it again can put that right.
var ErrClash = errors.New("its tree numbers accounts otherwise than the running /etc now does")

func (c *carry) checkAccounts() error {
	if !slices.Contains(c.Copy, "/etc/passwd") && !slices.Contains(c.Copy, "/etc/group") {
		return nil
	}
	return c.checkNumbers()
}

func (c *carry) checkNumbers() error {
	running, err1 := accounts.Read(rootpath.Dir(c.truth.Root).ReadFile)
	incoming, err2 := accounts.Read(defaultsOnDisk(c.into.Deployment))
	if clashes := accounts.Renumber(running, incoming); err1 == nil && !clashes.IsEmpty() {
		return fmt.Errorf("%w (%s); the next pass that can builds it again", ErrClash, strings.Join(clashes.Names(), ", "))
	}
	return errors.Join(err1, err2)
}

// Clashes reports whether a generation cannot take the running /etc for its account numbers.
func Clashes(p *pass.Pass, d *sysroot.Deployment) bool {
	c, _ := planCarry(p, d) // Carry reports it
	if c == nil {
		return false
	}
	// Unedited account files stay behind, so one that is yet to be promoted would bring its own numbers.
	if pass.SurveyOf(p).Menu.Front(d.Stateroot) != pass.Name(d) && pass.OriginOf(d).Deployment != "" {
		return errors.Is(c.checkNumbers(), ErrClash)
	}
	return errors.Is(c.checkAccounts(), ErrClash)
}

// IsBehind reports whether the first generation of a stateroot has yet to get edits of the running /etc.
func IsBehind(p *pass.Pass, d *sysroot.Deployment) (bool, error) {
	c, err := planCarry(p, d)
	return c != nil && len(c.Copy)+len(c.Revert) > 0, err
}

// Carry gives a generation of the menu the edits that it needs to be the first of its stateroot.
func Carry(ctx context.Context, p *pass.Pass, d *sysroot.Deployment) error {
	c, err := planCarry(p, d)
	if err == nil && c != nil {
		err = c.checkAccounts()
	}
	if err == nil && c != nil {
		err = setAside(ctx, p, c.into, append(c.into.inPlace(c.Displaced), c.outgoingOriginals()...), "the /etc of "+c.truth.String()+" took its place in "+d.String())
	}
	if err == nil && c != nil {
		err = setAside(ctx, p, c.truth, c.truth.originals(c.misfits), "a declared path has replaced it, and "+d.String()+" has another kind of file there, or would not keep it private")
	}
	if err == nil && c != nil {
		err = p.Try(ctx, pass.Task{Resource: pass.ResourceOf(d), Actions: c.actions(), Run: func() error { return c.run(p) }})
	}
	if err != nil {
		return fmt.Errorf("carry the edits of /etc to %s: %w", d, err)
	}
	return nil
}

func (c *carry) actions() (actions []pass.Action) {
	reason := "it was edited after " + c.into.String() + " was built"
	if c.how != policy.SinceCarried {
		reason = "it differs between " + c.truth.String() + " and " + c.into.String()
	}
	for _, name := range slices.Sorted(slices.Values(slices.Concat(c.Copy, c.Revert))) {
		actions = append(actions, pass.Action{Verb: pass.Carry, Target: name, Reason: reason})
	}
	return actions
}

func (c *carry) run(p *pass.Pass) error {
	if err := c.noteBegun(p); err != nil {
		return err
	}
	into := c.into.Deployment
	m := etcmerge.Merge{Changes: c.truth.changesAt(c.Copy), Undone: c.Revert, Keeps: c.into.ledger.Replaces, Live: true}
	c.guardFolders(p, &m)
	joined, err := c.joinAccounts(p)
	if err != nil {
		return err
	}
	// A joined file is written in one step, so that no crash can leave it without the generation's own accounts.
	m.Changes = slices.DeleteFunc(m.Changes, func(change etcmerge.Change) bool { return slices.Contains(joined, change.Path) })
	m.Undone = slices.DeleteFunc(slices.Clone(m.Undone), func(name string) bool { return slices.Contains(joined, name) })
	if err := c.adoptOwners(m.Changes); err != nil {
		return err
	}
	merged, missed, err := merge(p, m, c.truth, into, c.into.ledger)
	c.noteStaleFolders(p)
	if err := errors.Join(err, c.refreshOriginals(), c.takeOriginals(p), c.refreshAccess(), durable.SyncFilesystem(into.Root)); err != nil {
		return err
	}
	// What was missed by root's own doing is tried again, and keeps failing until it is put right.
	forget(c.History.Received, missed)
	forget(c.offered, slices.DeleteFunc(slices.Clone(missed), func(c *etcmerge.Conflict) bool { return c.Excused }))
	forget(c.History.Left, missed)
	forgetMoved(etcmerge.NewDestinations(into.Root, nil), c.History.Received, c.History.Left)
	maps.Copy(c.History.Merged, merged)
	maps.Copy(c.History.Left, merged)
	err = pass.UpdateRecord(p, into, func(g *records.Generation) {
		g.NoteCarried(c.truth.ID(), c.offered)
		g.Carried.Rollback = c.last.Rollback
		g.Carried.Hidden = c.withheld
	})
	if err != nil {
		return err
	}
	return errors.Join(noteAccounts(p, c.truth.Deployment, into), p.Records.History(into.ID()).Save(c.History), unexcused(missed))
}

// noteBegun records what the carry is about to write, so that the next one can make up for a failure or a kill.
func (c *carry) noteBegun(p *pass.Pass) error {
	paths := slices.Concat(c.Copy, c.Revert)
	if c.how == policy.Everything || len(paths) == 0 {
		return nil
	}
	for _, name := range slices.Clone(paths) {
		paths = append(paths, c.places.Of(name))
	}
	hasAccounts := slices.ContainsFunc(paths, func(name string) bool { return slices.Contains(accounts.Files, name) })
	if hasAccounts {
		paths = append(paths, accounts.Files...) // one is completed to suit another
	}
	own, err := c.ownAccounts(p)
	if err == nil {
		err = pass.UpdateRecord(p, c.into.Deployment, func(g *records.Generation) {
			g.Begun = policy.Begin(pass.Name(c.truth.Deployment), paths, c.into.edits, c.unsettled)
		})
	}
	if err != nil || !hasAccounts {
		return err
	}
	return p.Records.BegunAccountFiles(c.into.ID()).Save(own)
}
