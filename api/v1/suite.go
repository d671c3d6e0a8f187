package v1

// KindSuite is the kind of a Suite.
const KindSuite Kind = "Suite"

// Suite is a recipe for building an operating system from RPM repositories: a yumbootstrap suite
// file, or the same keys written here.
type Suite struct {
	Header
	// The recipe.
	Spec SuiteSpec `json:"spec"`
}

// SuiteSpec is the recipe of a Suite.
type SuiteSpec struct {
	// A `.suite` file. Beside it, only gpgKeys, verify, onlyScripts and skipScripts may be given.
	File Path `json:"file,omitempty"`
	// The name of the distribution.
	Name string `json:"name,omitempty" validate:"line"`
	// Its release, which is also `$releasever` in the repositories' URLs.
	Release string `json:"release,omitempty" validate:"line"`
	// Files with the OpenPGP keys that the packages are signed with.
	GPGKeys []Path `json:"gpgKeys,omitempty" validate:"dive,required"`
	// `none` is the only way to install unsigned packages.
	Verify Verify `json:"verify,omitempty" validate:"omitempty,verify"`
	// Files that list packages, one a line: a name, a path, a capability, `@group` or `-excluded`.
	Packages []Path `json:"packages,omitempty" validate:"dive,required"`
	// More such lines, written here.
	Install []string `json:"install,omitempty" validate:"dive,required,line"`
	// The URL of each repository, by its id.
	Repositories map[string]string `json:"repositories,omitempty" validate:"dive,keys,name,endkeys,required,line"`
	// The environment of dnf and the scripts, which is otherwise empty: `NAME=value` sets a variable,
	// and a name or a glob such as `LC_*` passes variables through.
	Environment []string `json:"environment,omitempty" validate:"dive,required"`
	// Scripts that run on the host after the installation, in order, with the new root in `$TARGET`.
	PostInstall []Script `json:"postInstall,omitempty" validate:"dive"`
	// Run only the scripts with these labels. It may be left out, but not be empty.
	OnlyScripts []string `json:"onlyScripts,omitempty"`
	// Do not run the scripts with these labels.
	SkipScripts []string `json:"skipScripts,omitempty"`
}

// Script is a command that runs after a suite's packages are installed.
type Script struct {
	// Its label. Scripts that share one are selected and skipped together.
	Label string `json:"label" validate:"required,name"`
	// The program and its arguments. A program with a `/` in its name is relative to the manifest.
	Command []string `json:"command" validate:"required,min=1"`
}

// KindName returns KindSuite.
func (*Suite) KindName() Kind { return KindSuite }

func (s *Suite) check(p *Problems) {
	spec := s.Spec
	p.notEmptied(&s.Header, "spec.onlyScripts", len(spec.OnlyScripts) == 0, "run every script")
	if spec.File != "" {
		if spec.Name+spec.Release != "" || len(spec.Packages)+len(spec.Install)+len(spec.Repositories)+len(spec.Environment)+len(spec.PostInstall) > 0 {
			p.add("spec.file", "the suite is in a file, so its keys cannot be written here as well")
		}
		return
	}
	if spec.Name == "" || spec.Release == "" || len(spec.Repositories) == 0 {
		p.add("spec", "spec needs file, or else name, release and repositories")
	}
	p.keysOrNone(len(spec.GPGKeys) > 0, spec.Verify, "gpgKeys", "packages")
}
