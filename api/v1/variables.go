package v1

// KindVariables is the kind of a Variables.
const KindVariables Kind = "Variables"

// Variables are the values for `<[NAME]>` in templates. Those selected for a node win over general
// ones, and `--var` wins over both. `NODE_NAME` is built in.
type Variables struct {
	Header
	// The values, and the files that hold more.
	Spec VariablesSpec `json:"spec"`
}

// VariablesSpec holds values, and the files that hold more.
type VariablesSpec struct {
	// Values by name, kept as they are typed. They win over those of files.
	Values map[string]string `json:"values,omitempty" validate:"dive,keys,variable,endkeys"`
	// Files of shell assignments, read in order and without running anything.
	Files []Path `json:"files,omitempty" validate:"dive,required"`
	// Run the files with /bin/sh, on every pass, so that they may use commands.
	Exec bool `json:"exec,omitempty"`
}

// KindName returns KindVariables.
func (*Variables) KindName() Kind { return KindVariables }

func (*Variables) check(*Problems) {}
