package v1

import "fmt"

// KindOverlay is the kind of an Overlay.
const KindOverlay Kind = "Overlay"

// Overlay is files that are laid over a stateroot's Deployments. Those in /etc and /var change in
// place; any other becomes part of a new generation.
type Overlay struct {
	Header
	// The files.
	Spec OverlaySpec `json:"spec"`
}

// OverlaySpec holds the files of an Overlay.
type OverlaySpec struct {
	// The Stateroot whose Deployments get the files.
	Stateroot string `json:"stateroot" validate:"required,name"`
	// A folder that stands for the target's root. Modes and symlinks are kept, and all belongs to root.
	Directory Path `json:"directory,omitempty"`
	// Single paths. They win over those of directory.
	Files []File `json:"files,omitempty" validate:"dive"`
	// Whether `<[NAME]>` is replaced in text files, inline content, paths, link targets and owners. Default: true.
	Template *bool `json:"template,omitempty"`
	// Where two Overlays claim a path, the one with the higher order wins. Default: 0.
	Order int `json:"order,omitempty"`
	// systemd units to reload when one of the files changes on the running system. A unit that cannot
	// reload is restarted, and one that is not running is left alone, unless its last restart failed.
	Reload []string `json:"reload,omitempty" validate:"dive,unit"`
	// Units to restart in that case, if they are running or their last restart failed.
	Restart []string `json:"restart,omitempty" validate:"dive,unit"`
}

// File is one path of an Overlay: one of content, source, symlink, directory or absent.
type File struct {
	// The absolute path in the target. Missing folders above it are created.
	Path string `json:"path" validate:"required,target"`
	// Makes it a file with this text.
	Content *string `json:"content,omitempty"`
	// Makes it a file with the content of this one.
	Source Path `json:"source,omitempty"`
	// Makes it a symlink to this target.
	Symlink string `json:"symlink,omitempty" validate:"line"`
	// Makes it a folder.
	Directory bool `json:"directory,omitempty"`
	// Removes whatever is there, a whole folder included.
	Absent bool `json:"absent,omitempty"`
	// Its permissions, in octal. Default: 0644 for a file, 0755 for a new folder, and 0600 for a file
	// whose source is private and outside the manifests' folder.
	Mode *Mode `json:"mode,omitempty"`
	// Its owner, as user:group. Default: root.
	Owner string `json:"owner,omitempty" validate:"omitempty,owner"`
}

// IsTemplate reports whether references are replaced.
func (s OverlaySpec) IsTemplate() bool { return valueOr(s.Template, true) }

// Perm returns the permissions of the file or folder.
func (f File) Perm() uint32 {
	if f.Directory {
		return uint32(valueOr(f.Mode, 0o755))
	}
	return uint32(valueOr(f.Mode, 0o644))
}

// KindName returns KindOverlay.
func (*Overlay) KindName() Kind { return KindOverlay }

// References lists the Stateroot.
func (o *Overlay) References() []Reference { return []Reference{stateroot(o.Spec.Stateroot)} }

// maxLinkTarget is Linux's limit.
const maxLinkTarget = 4095

func (o *Overlay) check(p *Problems) {
	for i, f := range o.Spec.Files {
		field := fmt.Sprintf("spec.files[%d]", i)
		p.oneOf(field, []string{"content", "source", "symlink", "directory", "absent"},
			f.Content != nil, f.Source != "", f.Symlink != "", f.Directory, f.Absent)
		p.notEmptied(&o.Header, field+".mode", f.Mode == nil, "have the default mode")
		if f.Mode != nil && (f.Absent || f.Symlink != "") {
			p.add(field+".mode", "only a file or a folder has a mode")
		}
		if len(f.Symlink) > maxLinkTarget {
			p.add(field+".symlink", "a symlink's target can have at most %d bytes", maxLinkTarget)
		}
		if f.Owner != "" && f.Absent {
			p.add(field+".owner", "what is absent has no owner")
		}
	}
}
