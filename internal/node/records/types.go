package records

import (
	"path/filepath"
	"time"

	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/object"
)

// Generation is what is remembered about one deployment.
type Generation struct {
	// Inputs is a digest of all that was declared for it; a rejection holds while that stays the same.
	Inputs object.Checksum `json:"inputs,omitzero"`
	// AdoptedArgs are the declared kernel arguments of a deployment that another tool made.
	AdoptedArgs []string `json:"adoptedArgs,omitempty"`
	Health      Health   `json:"health,omitempty"`
	Checks      []Check  `json:"checks,omitempty"`
	// Carried is set when the generation was made from the running system's /etc.
	Carried *Carried `json:"carried,omitempty"`
}

// Health is the verdict on a generation. It is empty for one that has no health checks.
type Health string

// The verdicts.
const (
	OnTrial   Health = "on-trial"
	Healthy   Health = "healthy"
	Unhealthy Health = "unhealthy"
)

// Check is a health check, kept here so that it can run when the manifests cannot be reached.
type Check struct {
	Command []string      `json:"command"`
	Timeout time.Duration `json:"timeoutNanoseconds"`
}

// Carried says which local changes of the running system's /etc a generation has received.
type Carried struct {
	From    string            `json:"from"`
	Changes etcmerge.Snapshot `json:"changes"`
}

// Rejection is a generation that was rolled back.
type Rejection struct {
	Deployment string `json:"deployment,omitempty"`
	Generation string `json:"generation"`
	// Inputs is zero for a generation that another tool made; Content and Args then stand for it.
	Inputs  object.Checksum `json:"inputs,omitzero"`
	Content object.Checksum `json:"content"`
	Args    string          `json:"args"`
	Reason  string          `json:"reason"`
	Time    time.Time       `json:"time"`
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

// Rejections returns the record of what was rolled back, oldest first.
func (s Store) Rejections() File[[]Rejection] { return File[[]Rejection]{s.path("rejected.json")} }

// Status returns the record that `watch` keeps.
func (s Store) Status() File[Status] { return File[Status]{s.path("status.json")} }

// SourceCache returns the cache of a Deployment's source.
func (s Store) SourceCache(deployment string) File[SourceCache] {
	return File[SourceCache]{s.path("cache", deployment, "source.json")}
}

// ImportIndex is the path of the cached checksums of a Deployment's source folder.
func (s Store) ImportIndex(deployment string) string { return s.path("cache", deployment, "index") }
