package overlay

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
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
	"reconcile/internal/sys/filetree"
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
		dir := r.desired.Input(r.Spec.Directory)
		if _, err := pass.ResolveInput(r.desired, r.Overlay, dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
			r.desired.FailAt(r.Overlay, "spec.directory", err)
		} else {
			r.readDir(place{source: dir, target: "/", isPrivate: pass.IsPrivate(r.desired, r.Overlay, dir)})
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
	info, err := inode.Read(source)
	if err != nil {
		return content, false, err
	}
	content, err = r.readFile(source, info, nil)
	return content, pass.IsPrivate(r.desired, r.Overlay, source), err
}

const (
	// maxTemplateSize is the size up to which a text is held in memory, and so can be a template.
	maxTemplateSize = 4 << 20
	// smallSize is the size up to which any file is.
	smallSize = 64 << 10
)

// readStart returns as much of a file as a template can have.
func readStart(source string, info inode.Info) ([]byte, error) {
	file, err := filetree.OpenRegular(source)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data := make([]byte, min(info.Size, maxTemplateSize))
	if _, err := io.ReadFull(file, data); err != nil {
		return nil, fmt.Errorf("%s: %w", source, err)
	}
	return data, nil
}

// readFile reads the data itself if that is nil.
func (r *reader) readFile(source string, info inode.Info, data []byte) (content files.Content, err error) {
	if !info.Mode.IsRegular() {
		return content, fmt.Errorf("%s is not a file", source)
	}
	if data == nil {
		if data, err = readStart(source, info); err != nil {
			return content, err
		}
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
		return files.OnDisk(source)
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
