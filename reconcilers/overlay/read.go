package overlay

import (
	"bytes"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"unicode"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/config/template"
	"reconcile/internal/node/records"
	"reconcile/internal/pass"
	"reconcile/internal/source/standin"
	"reconcile/internal/sys/inode"
)

// reader turns one Overlay into entries.
type reader struct {
	*v1.Overlay
	desired *pass.Desired
	filler  pass.Filler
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
	if r.Spec.Directory != "" {
		if err := r.readDirectory(r.desired.Input(r.Spec.Directory)); err != nil {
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

// add adds an entry, unless its placeholders cannot be filled in.
func (r *reader) add(position string, e files.Entry, owner string) {
	var isPath, isTarget, isOwner bool
	if r.Spec.IsTemplate() {
		e.Path, isPath = r.filler.Path(position, e.Path)
		e.Target, isTarget = r.fillTarget(position, e.Target)
		owner, isOwner = r.filler.Owner(position, owner)
	} else {
		isPath, isTarget, isOwner = v1.IsTargetPath(e.Path), true, owner == "" || v1.IsOwner(owner)
		r.checkLiteral(position, e.Path+" "+e.Target+" "+owner, isPath && isOwner)
	}
	// The Overlay has failed then, but files of others must know that the folder is to be private.
	if !isOwner && e.Kind == files.Folder {
		owner, isOwner, e.LacksOwner = "", true, true
	}
	if isPath && isTarget && isOwner {
		e.Path, e.Owner = path.Clean(e.Path), accounts.ParseOwner(owner)
		e.Order, e.Units, e.Claims = r.Spec.Order, r.units, pass.ClaimOf(r.Overlay, position)
		r.entries = append(r.entries, e)
	}
}

func (r *reader) fillTarget(position, target string) (string, bool) {
	filled, ok := r.filler.Checked(position, target, "one line of text", isLinkTarget)
	for part := range strings.SplitSeq(target, "/") {
		if ok && filled != target {
			_, ok = r.filler.Checked(position, part, "the name of a file or folder", func(s string) bool { return s != "" })
		}
	}
	return filled, ok
}

func isLinkTarget(s string) bool {
	return s != "" && len(s) < 4096 && !strings.ContainsFunc(s, unicode.IsControl)
}

// checkLiteral speaks of the placeholders in the names of an Overlay that is no template.
func (r *reader) checkLiteral(position, text string, isValid bool) {
	const message = "<[%s]> is not filled in, because of `template: false`"
	for _, name := range template.Names([]byte(text)) {
		if !isValid {
			r.desired.Fail(r.ID(), fmt.Errorf("%s: "+message, position, name))
		} else if pass.IsVariable(r.desired, name) {
			pass.Warn(r.desired, r.ID(), position, message, name)
		}
	}
}

func (r *reader) readInline(field string, f v1.File) (err error) {
	e := files.Entry{Path: f.Path, Perm: f.Perm(), Inline: true}
	isPrivate := false
	switch {
	case f.Absent:
		e.Kind = files.Absent
		if strings.ContainsAny(f.Path, "*?") {
			pass.Warn(r.desired, r.ID(), r.At(field).String(), "%s is the name of one file, and no pattern; list each file that is to be absent", f.Path)
		}
	case f.Directory:
		e.Kind, e.KeepPerm = files.Folder, f.Mode == nil
	case f.Symlink != "":
		e.Kind, e.Target = files.Symlink, f.Symlink
	case f.Source != "":
		e.Content, isPrivate, err = r.readSource(r.desired.Input(f.Source))
		e.Source = string(f.Source)
	default:
		start, isBlock := r.Positions[field+".content.text"]
		if !isBlock {
			start = r.At(field + ".content")
		}
		e.Content = r.fill([]byte(*f.Content), func(line int) string {
			if !isBlock {
				line = 1
			}
			return fmt.Sprintf("%s:%d", start.File, start.Line+line-1)
		})
	}
	if e.Kind == files.File && strings.HasSuffix(f.Path, "/") {
		pass.Warn(r.desired, r.ID(), r.At(field).String(), "%s ends in a slash, but becomes a file of that name; add the file's own name", f.Path)
	}
	if isPrivate && f.Mode == nil {
		e.Perm = 0o600
	}
	if f.Mode == nil {
		r.warnIfExposed(r.At(field).String(), e)
	}
	r.add(r.At(field).String(), e, f.Owner)
	return err
}

// readSource is readFile for a path that may be a symlink, or private itself.
func (r *reader) readSource(source string) (content files.Content, isPrivate bool, err error) {
	if source, err = pass.ResolveInput(r.desired, r.Overlay, source); err != nil {
		return content, false, err
	}
	f, err := open(inode.WorkingDir, source)
	if err != nil {
		return content, false, fmt.Errorf("%s: %w", source, causeOf(err))
	}
	defer f.fd.Close()
	content, err = r.readFile(source, f)
	return content, pass.IsPrivate(r.desired, r.Overlay, source), err
}

func (r *reader) readFile(source string, f *opened) (content files.Content, err error) {
	info, data := f.Info, f.start
	if !info.Mode.IsRegular() {
		return content, fmt.Errorf("%s is not a file", source)
	}
	if standin.IsPointer(data) {
		return content, fmt.Errorf("%s: %w", source, standin.ErrPointer)
	}
	isBinary := template.IsBinary(data)
	switch {
	case !r.Spec.IsTemplate():
	case !isBinary && info.Size > maxTemplateSize:
		pass.Warn(r.desired, r.ID(), source, "it is larger than %d MiB, and is copied as it is; if that is meant, say `template: false`", maxTemplateSize>>20)
	case isBinary && r.hasPlaceholder(data):
		pass.Warn(r.desired, r.ID(), source, "it is UTF-16 or has a NUL byte, so its placeholders are not filled in; save it as UTF-8, or say `template: false`")
	}
	if info.Size > maxTemplateSize || len(data) > smallSize && isBinary {
		return files.OnDisk(source, info.ID, io.MultiReader(bytes.NewReader(data), f.fd))
	}
	return r.fill(data, func(line int) string { return fmt.Sprintf("%s:%d", source, line) }), nil
}

// hasPlaceholder reports whether a small binary file is text that refers to a variable, but for its NULs.
func (r *reader) hasPlaceholder(data []byte) bool {
	if len(data) > smallSize {
		return false
	}
	names := template.Names(bytes.ReplaceAll(data, []byte{0}, nil))
	return slices.ContainsFunc(names, func(name string) bool { return pass.IsVariable(r.desired, name) })
}

func (r *reader) fill(text []byte, position func(line int) string) files.Content {
	hasSecret := false
	if r.Spec.IsTemplate() {
		text, hasSecret = r.filler.Content(text, position)
	}
	content := files.Text(text)
	content.Secret = hasSecret
	return content
}

// warnIfExposed leaves the mode as it is: a private file may also hold values that all must read, such
// as the addresses in /etc/hosts.
func (r *reader) warnIfExposed(position string, e files.Entry) {
	if e.Content.Secret && e.Perm&0o004 != 0 {
		pass.Warn(r.desired, r.ID(), position, "anyone can read %s, which has a value from a private file; declare it with a `mode`, such as 0600", e.Path)
	}
}
