package v1

// KindStateroot is the kind of a Stateroot.
const KindStateroot Kind = "Stateroot"

// Stateroot is an operating system's place on a machine: one /var, shared by all its generations.
type Stateroot struct {
	Header
	// How the stateroot is kept.
	Spec StaterootSpec `json:"spec,omitzero"`
}

// StaterootSpec says how a stateroot is kept.
type StaterootSpec struct {
	// How many older generations of each Deployment are kept for rollback. The booted one and pinned
	// ones always stay. Default: 1.
	Keep *int `json:"keep,omitempty" validate:"omitnil,min=0,max=100"`
	// The file in the target that lists what was copied and owned. It must lie in /var or /etc; an
	// empty text turns it off. Default: /root/postinst.log.
	Report *string `json:"report,omitempty"`
}

// DefaultReport is where the report goes unless a Stateroot says otherwise.
const DefaultReport = "/root/postinst.log"

// Kept returns how many older generations are kept.
func (s StaterootSpec) Kept() int { return valueOr(s.Keep, 1) }

// ReportPath returns the path of the report, or "" for none.
func (s StaterootSpec) ReportPath() string { return valueOr(s.Report, DefaultReport) }

// KindName returns KindStateroot.
func (*Stateroot) KindName() Kind { return KindStateroot }

func (s *Stateroot) check(p *Problems) {
	if report := s.Spec.ReportPath(); report != "" && !IsTargetPath(report) {
		p.add("spec.report", `spec.report is %q; it must be an absolute path, or "" for no report`, report)
	}
}

func stateroot(name string) Reference { return Reference{"spec.stateroot", ID{KindStateroot, name}} }
