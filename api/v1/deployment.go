package v1

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// KindDeployment is the kind of a Deployment.
const KindDeployment Kind = "Deployment"

// Deployment is a line of generations of an operating system. A new generation is made when the
// commit or the kernel arguments change.
type Deployment struct {
	Header
	// What to deploy.
	Spec DeploymentSpec `json:"spec"`
}

// DeploymentSpec says what to deploy.
type DeploymentSpec struct {
	// The Stateroot that it belongs to.
	Stateroot string `json:"stateroot" validate:"required,name"`
	// Where the operating system comes from.
	Source Source `json:"source"`
	// Kernel arguments, in order. A declared key replaces inherited values of that key, and goes when
	// it is declared no more. Other arguments are inherited from the previous generation.
	// `<[NAME]>` is replaced.
	KernelArgs []string `json:"kernelArgs,omitempty" validate:"dive,required,line"`
	// Whether the machine boots this Deployment. Needed only when there are several.
	Default *bool `json:"default,omitempty"`
	// Commands that must succeed on a generation's first boot. If one fails, the machine returns to
	// the last healthy generation.
	HealthChecks []HealthCheck `json:"healthChecks,omitempty" validate:"dive"`
}

// Source is where an operating system comes from: one of directory, tarball, image, suite, or ref and commit.
type Source struct {
	// A folder that holds a root filesystem, ordinary or in OSTree's shape. It is never modified.
	Directory Path `json:"directory,omitempty"`
	// A tar archive of a root filesystem: plain, gzip, xz, zstd or bzip2.
	Tarball Path `json:"tarball,omitempty"`
	// A container image: a registry reference by tag or digest, `oci:FOLDER[:TAG]`, or
	// `docker-archive:FILE[:TAG]` for the output of `docker save`.
	Image string `json:"image,omitempty" validate:"line"`
	// The platform to take from an image that has several, such as linux/arm64. Default: this machine's.
	Platform string `json:"platform,omitempty" validate:"omitempty,platform"`
	// The Suite to build.
	Suite string `json:"suite,omitempty" validate:"omitempty,name"`
	// The Remote to pull ref or commit from. Without it, they are in the sysroot's own repository.
	Remote string `json:"remote,omitempty" validate:"omitempty,name"`
	// The ref to follow.
	Ref string `json:"ref,omitempty" validate:"omitempty,ref"`
	// The commit to hold the Deployment at, wherever ref points.
	Commit string `json:"commit,omitempty" validate:"omitempty,checksum"`
	// Follow a Remote's ref even to a commit that is older than the deployed one.
	AllowDowngrade bool `json:"allowDowngrade,omitempty"`
}

// HealthCheck is a command that tells whether a generation works.
type HealthCheck struct {
	// The program and its arguments. No shell is involved. `<[NAME]>` is replaced.
	Command []string `json:"command" validate:"required,min=1"`
	// How long it may run before it counts as failed. Default: 5m.
	Timeout Duration `json:"timeout,omitempty"`
}

// Limit returns how long the check may run.
func (c HealthCheck) Limit() time.Duration { return c.Timeout.Or(5 * time.Minute) }

// KindName returns KindDeployment.
func (*Deployment) KindName() Kind { return KindDeployment }

// References lists the Stateroot, and the Remote or Suite.
func (d *Deployment) References() []Reference {
	references := []Reference{stateroot(d.Spec.Stateroot)}
	if name := d.Spec.Source.Remote; name != "" {
		references = append(references, Reference{"spec.source.remote", ID{KindRemote, name}})
	}
	if name := d.Spec.Source.Suite; name != "" {
		references = append(references, Reference{"spec.source.suite", ID{KindSuite, name}})
	}
	return references
}

// IsDefault reports whether the machine boots d, which is one of count Deployments.
func (d *Deployment) IsDefault(count int) bool { return valueOr(d.Spec.Default, count == 1) }

var isBaudRate = matches(`[0-9]{4,}([noe][5-8]?r?)?`)

func (d *Deployment) check(p *Problems) {
	s := d.Spec.Source
	isCommit := s.Ref != "" || s.Commit != ""
	p.oneOf("spec.source", []string{"directory", "tarball", "image", "suite", "ref", "commit"},
		s.Directory != "", s.Tarball != "", s.Image != "", s.Suite != "", s.Ref != "", s.Commit != "" && s.Ref == "")
	switch {
	case s.Remote != "" && !isCommit:
		p.add("spec.source.remote", "a remote needs a ref or a commit to pull")
	case s.Remote != "" && strings.Contains(s.Ref, ":"):
		p.add("spec.source.ref", "the ref %q names a remote as well; leave out all up to the colon", s.Ref)
	}
	p.notEmptied(&d.Header, "spec.source.commit", s.Commit == "" && s.Ref != "", "follow the ref")
	p.notEmptied(&d.Header, "spec.source.remote", s.Remote == "" && isCommit, "use the sysroot's own repository, unchecked")
	for i, check := range d.Spec.HealthChecks {
		if len(check.Command) > 0 && check.Command[0] == "" {
			p.add(fmt.Sprintf("spec.healthChecks[%d].command[0]", i), "the health check names no program")
		}
	}
	if s.Platform != "" && s.Image == "" {
		p.add("spec.source.platform", "platform goes only with an image")
	}
	if s.AllowDowngrade && s.Remote == "" {
		p.add("spec.source.allowDowngrade", "allowDowngrade goes only with a remote")
	}
	for i, arg := range d.Spec.KernelArgs {
		switch field := fmt.Sprintf("spec.kernelArgs[%d]", i); {
		case strings.Count(arg, `"`)%2 != 0:
			p.add(field, "the kernel argument %q has a quote that is not closed", arg)
		case strings.Contains(" "+strings.ReplaceAll(arg, `"`, ""), " ostree="):
			p.add(field, "the ostree= argument is written for each generation; remove it")
		case slices.ContainsFunc(strings.Fields(strings.ReplaceAll(arg, `"`, "")), isEmptyRoot):
			p.add(field, "in %q, root= names no device, so the machine could not boot", arg)
		case isBaudRate(arg) && i > 0:
			p.add(field, `a comma inside [ ] starts a new argument; put quotes around "%s,%s"`, d.Spec.KernelArgs[i-1], arg)
		}
	}
}

// isEmptyRoot picks what an empty variable leaves of root=UUID=... or root=/dev/...
func isEmptyRoot(arg string) bool {
	return strings.HasPrefix(arg, "root=/dev/") && strings.HasSuffix(arg, "/") || strings.HasPrefix(arg, "root=") && strings.HasSuffix(arg, "=")
}
