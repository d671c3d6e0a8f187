// Package overlay reconciles Overlays, and with them the owners that Ownerships declare.
package overlay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/config/template"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/pass"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// Reconciler lays files: into the commit, into the newest generation's /etc, or into /var.
var Reconciler = pass.Reconciler{Declare: declare, Steps: map[pass.Stage]pass.Step{
	pass.Layer:     layer,
	pass.Configure: configure,
	pass.Settle:    settle,
}}

func declare(_ context.Context, d *pass.Desired) {
	for _, resource := range v1.OfKind[*v1.Overlay](d.Resources) {
		r := reader{desired: d, Overlay: resource}
		for _, variables := range v1.OfKind[*v1.Variables](d.Resources) {
			if d.Failed(variables.ID()) && resource.Spec.IsTemplate() {
				d.Fail(resource.ID(), fmt.Errorf("it stays as it is, because %s failed", variables.ID()))
			}
		}
		if !d.Failed(resource.ID()) {
			r.read()
		}
		stateroot := d.Stateroots[resource.Spec.Stateroot]
		stateroot.Files = append(stateroot.Files, r.entries...)
		d.NoteIncomplete(resource.Spec.Stateroot, resource.ID())
	}
	// Rival claims that show without a target are found here, where `validate` sees them too.
	for name, stateroot := range d.Stateroots {
		var faults []*files.Error
		stateroot.Composed, faults = files.Compose(stateroot.Files, func(string) (string, error) { return "", nil })
		for _, fault := range faults {
			d.Fail(pass.IDOf(fault.Resource), fault)
			d.NoteIncomplete(name, pass.IDOf(fault.Resource))
		}
	}
}

// reader turns one Overlay into entries.
type reader struct {
	*v1.Overlay
	desired *pass.Desired
	units   []records.Unit
	entries []files.Entry
}

func (r *reader) read() {
	for _, name := range r.Spec.Reload {
		r.units = append(r.units, records.Unit{Name: name})
	}
	for _, name := range r.Spec.Restart {
		r.units = append(r.units, records.Unit{Name: name, Restart: true})
	}
	if dir := r.Spec.Directory; dir != "" {
		if err := r.readDir(r.desired.Input(dir), "/", 0); err != nil {
			r.desired.FailAt(r.Overlay, "spec.directory", err)
		}
	}
	for i, file := range r.Spec.Files {
		field := fmt.Sprintf("spec.files[%d]", i)
		if err := r.readInline(field, file); err != nil {
			r.desired.FailAt(r.Overlay, field, err)
		}
	}
}

func (r *reader) add(position string, e files.Entry) {
	e.Order, e.Units, e.Claims = r.Spec.Order, r.units, pass.ClaimOf(r.Overlay, position)
	r.entries = append(r.entries, e)
}

func (r *reader) readInline(field string, f v1.File) (err error) {
	e := files.Entry{Path: path.Clean(f.Path), Perm: f.Perm(), Owner: accounts.ParseOwner(f.Owner), Inline: true}
	switch {
	case f.Absent:
		e.Kind = files.Absent
	case f.Directory:
		e.Kind, e.KeepPerm = files.Folder, f.Mode == nil
	case f.Symlink != "":
		e.Kind, e.Target = files.Symlink, f.Symlink
	case f.Source != "":
		e.Content, err = r.readSource(r.desired.Input(f.Source))
	default:
		start, isBlock := r.Positions[field+".content.text"]
		if !isBlock {
			start = r.At(field + ".content")
		}
		e.Content = r.expand([]byte(*f.Content), func(line int) string {
			if !isBlock {
				line = 1
			}
			return fmt.Sprintf("%s:%d", start.File, start.Line+line-1)
		})
	}
	r.add(r.At(field).String(), e)
	return err
}

func (r *reader) readDir(dir, target string, depth int) error {
	if depth > object.MaxDepth {
		return object.ErrTooDeep
	}
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		err = errors.Join(err, r.readEntry(filepath.Join(dir, entry.Name()), path.Join(target, entry.Name()), depth))
	}
	return err
}

func (r *reader) readEntry(source, target string, depth int) error {
	info, err := inode.Read(source)
	if err != nil {
		return err
	}
	if !v1.IsTargetPath(target) || object.CheckName(path.Base(target)) != nil {
		return fmt.Errorf("%q: the name has control characters, or is not UTF-8", source)
	}
	e := files.Entry{Path: target, Perm: info.Mode.Perm()}
	switch info.Mode.Type() {
	case inode.Directory:
		// git records no mode for a folder, so the usual ones say nothing about one that exists: to
		// take them would open up /root. Nor does a checkout's umask get to close /etc or /usr.
		e.Kind, e.KeepPerm = files.Folder, e.Perm&^0o2020 == 0o755 || depth == 0
		r.add(source, e)
		return r.readDir(source, target, depth+1)
	case inode.Symlink:
		e.Kind, e.Target = files.Symlink, info.Target
	case inode.Regular:
		e.Capability = info.Xattrs.Get(inode.Capability)
		e.Content, err = r.readFile(source, info)
	default:
		r.desired.Note(r.ID(), fmt.Sprintf("%s is a %s, and is skipped", source, info.Mode.Noun()))
		return nil
	}
	r.add(source, e)
	return err
}

// readSource is readFile for a path that may be a symlink.
func (r *reader) readSource(source string) (files.Content, error) {
	source, err := filepath.EvalSymlinks(source)
	if err != nil {
		return files.Content{}, err
	}
	info, err := inode.Read(source)
	if err != nil {
		return files.Content{}, err
	}
	return r.readFile(source, info)
}

// maxTemplateSize is the size up to which a file is held in memory, and so can be a template.
const maxTemplateSize = 4 << 20

func (r *reader) readFile(source string, info inode.Info) (files.Content, error) {
	if !info.Mode.IsRegular() {
		return files.Content{}, fmt.Errorf("%s is not a file", source)
	}
	file, err := filetree.OpenRegular(source)
	if err != nil {
		return files.Content{}, err
	}
	defer file.Close()
	data := make([]byte, min(info.Size, maxTemplateSize))
	if _, err := io.ReadFull(file, data); err != nil {
		return files.Content{}, fmt.Errorf("%s: %w", source, err)
	}
	if info.Size > maxTemplateSize && r.Spec.IsTemplate() && !template.IsBinary(data) {
		r.desired.Note(r.ID(), fmt.Sprintf("%s is larger than %d MiB, and is copied as it is", source, maxTemplateSize>>20))
	}
	if info.Size > maxTemplateSize || len(data) > 64<<10 && template.IsBinary(data) {
		return files.OnDisk(source)
	}
	return r.expand(data, func(line int) string { return fmt.Sprintf("%s:%d", source, line) }), nil
}

func (r *reader) expand(text []byte, position func(line int) string) files.Content {
	if !r.Spec.IsTemplate() {
		return files.Text(text)
	}
	expanded, undefined, err := template.Expand(text, r.desired.Variables)
	if err != nil {
		r.desired.Fail(r.ID(), fmt.Errorf("%s: %w", position(1), err))
	}
	for _, u := range undefined[:min(len(undefined), 20)] {
		if u.Fatal {
			r.desired.Fail(r.ID(), fmt.Errorf("%s: the variable %s is not defined; give it a value in a Variables document, or with --var", position(u.Line), u.Name))
		} else {
			r.desired.Note(r.ID(), fmt.Sprintf("%s: warning: %s is not defined, so <[%[2]s]> is left as it is", position(u.Line), u.Name))
		}
	}
	return files.Text(expanded)
}
