package records

import (
	"path/filepath"
	"time"

	"reconcile/internal/ostree/object"
	"reconcile/internal/policy"
)

// Generation is what is remembered about one deployment.
type Generation struct {
	// The digests of the policy.Content that was last applied to it.
	Inputs object.Checksum `json:"inputs,omitzero"`
	Result object.Checksum `json:"result,omitzero"`
	System object.Checksum `json:"system,omitzero"`
	// Awaited is the Result that it had while another generation was running.
	Awaited object.Checksum `json:"awaited,omitzero"`
	// AdoptedArgs are the declared kernel arguments of a deployment that another tool made.
	AdoptedArgs []string `json:"adoptedArgs,omitempty"`
	Health      Health   `json:"health,omitempty"`
	Checks      []Check  `json:"checks,omitempty"`
	// Secrets lists the files of its commit that have a value from a private file.
	Secrets []string `json:"secrets,omitempty"`
	// Carried is set while its /etc is kept in step with that of another, until it first runs.
	Carried *Carried `json:"carried,omitempty"`
	// Begun is set while a carry to it has not finished.
	Begun policy.Begun `json:"begun,omitzero"`
}

// Health is the verdict on a generation.
type Health = policy.Health

// Check is a health check, kept here so that it can run when the manifests cannot be reached.
type Check struct {
	Command []string      `json:"command"`
	Timeout time.Duration `json:"timeoutNanoseconds"`
}

// Carried says which local changes of the running system's /etc a generation has received.
type Carried struct {
	From    string       `json:"from"`
	Changes policy.Edits `json:"changes"`
	// Hidden are the edits of From over which a declared file wins here.
	Hidden policy.Edits `json:"hidden,omitempty"`
	// NeverRan is that of policy.Generation.
	NeverRan bool `json:"neverRan,omitempty"`
	// Rollback says that a rollback returns to the generation, which thus keeps its own /etc.
	Rollback bool `json:"rollback,omitempty"`
	// HasAccounts says that the record AccountFiles is kept in step with this one. An older reconcile
	// leaves that behind, and drops this field.
	HasAccounts bool `json:"hasAccounts,omitempty"`
	// Noted says that the history of From knows of this.
	Noted bool `json:"noted,omitempty"`
}

// NoteCarried replaces what the generation has got.
func (g *Generation) NoteCarried(from string, changes policy.Edits) {
	g.Begun = policy.Begun{}
	g.Carried = &Carried{From: from, Changes: changes, HasAccounts: true, NeverRan: g.Carried != nil && g.Carried.NeverRan}
}

// Status is how following a folder or a git repository has gone.
type Status struct {
	Revision  string `json:"revision,omitempty"`
	LastError string `json:"lastError,omitempty"`
}

// SourceCache says which commit a Deployment's source gave when it last had this stamp.
type SourceCache struct {
	Stamp  object.Checksum `json:"stamp"`
	Commit object.Checksum `json:"commit"`
	// Inputs is the part of a suite's stamp that the manifests decide.
	Inputs object.Checksum `json:"inputs,omitzero"`
	From   Source          `json:"from,omitzero"`
}

// Source is where an import was read.
type Source struct {
	Directory string `json:"directory,omitempty"`
	Tarball   string `json:"tarball,omitempty"`
	Image     string `json:"image,omitempty"`
	Platform  string `json:"platform,omitempty"`
	Manifest  string `json:"manifest,omitempty"`
}

// GenerationDir is the folder for the records of the deployment with this ID.
func (s Store) GenerationDir(id string) string { return s.path("generations", id) }

// Generation returns the record of the deployment with this ID.
func (s Store) Generation(id string) File[Generation] {
	return File[Generation]{filepath.Join(s.GenerationDir(id), "generation.json")}
}

// History returns the record of the /etc edits that a deployment has exchanged with others.
func (s Store) History(id string) File[policy.History] {
	return File[policy.History]{filepath.Join(s.GenerationDir(id), "edits.json")}
}

// Ran returns the record that exists once a pass has seen a deployment running.
func (s Store) Ran(id string) File[bool] {
	return File[bool]{filepath.Join(s.GenerationDir(id), "ran.json")}
}

// Birth has the times at which the folders of a deployment and of its records were made, as inode.BirthTime gives them.
type Birth struct {
	Deployment int64 `json:"deployment"`
	Records    int64 `json:"records"`
}

// Birth returns the record that tells a deployment from a later one of the same name.
func (s Store) Birth(id string) File[Birth] {
	return File[Birth]{filepath.Join(s.GenerationDir(id), "birth.json")}
}

// AccountFiles are the account files of a generation, when another last got its edits.
type AccountFiles struct {
	From string            `json:"from"`
	Text map[string][]byte `json:"text"`
	// Access has an entry for each file that exists.
	Access map[string]Access `json:"access,omitempty"`
}

// Access is the owner, the mode and the ACL of a file.
type Access struct {
	UID  uint32 `json:"uid"`
	GID  uint32 `json:"gid"`
	Perm uint32 `json:"perm"`
	ACL  []byte `json:"acl,omitempty"`
}

// AccountFiles returns the record of what a deployment last got.
func (s Store) AccountFiles(id string) File[AccountFiles] {
	return File[AccountFiles]{filepath.Join(s.GenerationDir(id), "accounts.json")}
}

// LeftAccountFiles returns the record of what a deployment had when it was last left.
func (s Store) LeftAccountFiles(id string) File[AccountFiles] {
	return File[AccountFiles]{filepath.Join(s.GenerationDir(id), "accounts-left.json")}
}

// BegunAccountFiles returns the record of what a deployment had before a carry that has not finished.
func (s Store) BegunAccountFiles(id string) File[AccountFiles] {
	return File[AccountFiles]{filepath.Join(s.GenerationDir(id), "accounts-begun.json")}
}

// Revision returns the record of the git revision that was last applied while a deployment was the default.
func (s Store) Revision(id string) File[string] {
	return File[string]{filepath.Join(s.GenerationDir(id), "revision.json")}
}

// Accounts holds the number of every account that a stateroot has had.
type Accounts struct {
	Users  policy.Numbers `json:"users"`
	Groups policy.Numbers `json:"groups"`
	// Folders lists what each user that a rollback took away had in /var.
	Folders map[string][]string `json:"folders,omitempty"`
}

// Accounts returns the record of a stateroot's account numbers.
func (s Store) Accounts(stateroot string) File[Accounts] {
	return File[Accounts]{s.path("stateroots", stateroot, "accounts.json")}
}

// Boot returns the record of why the machine does not run its default.
func (s Store) Boot() File[policy.Boot] { return File[policy.Boot]{s.path("boot.json")} }

// Held returns the record of why what is declared is not applied. It is empty unless a rollback holds.
func (s Store) Held() File[string] { return File[string]{s.path("held.json")} }

// Rejections returns the record of what was rolled back, oldest first.
func (s Store) Rejections() File[[]policy.Rejection] {
	return File[[]policy.Rejection]{s.path("rejected.json")}
}

// Status returns the record that `watch` keeps.
func (s Store) Status() File[Status] { return File[Status]{s.path("status.json")} }

// SourceCache returns the cache of a Deployment's source.
func (s Store) SourceCache(deployment string) File[SourceCache] {
	return File[SourceCache]{s.path("cache", deployment, "source.json")}
}

// ImportIndex is the path of the cached checksums of a Deployment's source folder.
func (s Store) ImportIndex(deployment string) string { return s.path("cache", deployment, "index") }
