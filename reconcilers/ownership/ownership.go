// Package ownership reads Ownerships. The overlay package sets the owners, together with the files.
package ownership

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"reconcile/api/textfile"
	v1 "reconcile/api/v1"
	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/config/template"
	"reconcile/internal/pass"
)

// Reconciler adds the owners to what is declared for each stateroot.
var Reconciler = pass.Reconciler{Declare: declare}

func declare(_ context.Context, d *pass.Desired) {
	for _, resource := range v1.OfKind[*v1.Ownership](d.Resources) {
		stateroot := d.Stateroots[resource.Spec.Stateroot]
		filler := pass.Filler{Desired: d, For: resource.ID()}
		add := func(position string, owner v1.Owner) {
			name, isPath := filler.Path(position, owner.Path)
			account, isOwner := filler.Owner(position, owner.Owner)
			if !isPath || !isOwner {
				return
			}
			stateroot.Files = append(stateroot.Files, files.Entry{
				Path: name, Kind: files.Existing, Owner: accounts.ParseOwner(account),
				Order: resource.Spec.Order, Claims: pass.ClaimOf(resource, position),
			})
		}
		if file := resource.Spec.File; file != "" {
			if text, err := textfile.Read(d.Input(file)); err != nil {
				d.FailAt(resource, "spec.file", err)
			} else if err := parse(string(file), text, add); err != nil {
				d.Fail(resource.ID(), err)
			}
		}
		for i, owner := range resource.Spec.Entries {
			add(resource.At(fmt.Sprintf("spec.entries[%d]", i)).String(), owner)
		}
		d.NoteIncomplete(resource.Spec.Stateroot, resource.ID())
	}
}

// parse reads lines of the form "user:group /path". The path is the rest of the line, spaces and all.
func parse(file, text string, add func(position string, owner v1.Owner)) (err error) {
	for _, line := range textfile.Lines(text, "#") {
		position := fmt.Sprintf("%s:%d", file, line.Number)
		end := strings.IndexFunc(line.Text+" ", unicode.IsSpace)
		owner := v1.Owner{Owner: line.Text[:end], Path: strings.TrimSpace(line.Text[end:])}
		// What has placeholders is checked once they are filled in.
		isOwner := v1.IsOwner(owner.Owner) || template.Names([]byte(owner.Owner)) != nil
		isPath := v1.IsTargetPath(owner.Path) || template.Names([]byte(owner.Path)) != nil
		if isOwner && isPath {
			add(position, owner)
		} else {
			err = errors.Join(err, fmt.Errorf("%s: expected an owner and an absolute path, as in `app:app /etc/app.conf`", position))
		}
	}
	return err
}
