package deployment

import (
	"slices"
	"strings"

	"reconcile/internal/boot/kernel"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// argsInPlaceOf returns the kernel arguments that are due to d, or to a generation that takes its
// place. A Line that takes over from another inherits from that one, since its own may be long stale.
func (w work) argsInPlaceOf(d *sysroot.Deployment) kernel.Args {
	own, other := w.argsAfter(d), w.takesOverFrom()
	if other == nil {
		return own
	}
	// What the other declares says nothing of the values that it has replaced.
	declaredThere := slices.DeleteFunc(slices.Clone(pass.OwnedArgs(w.pass, other)), isRoot)
	args := kernel.Converge(w.argsAfter(other), nil, own.Minus(own.WithoutKeysOf(declaredThere)))
	args = kernel.Converge(args, nil, w.declaredArgs())
	// Without root= nothing boots.
	if !slices.ContainsFunc(args, isRoot) {
		args = kernel.Converge(args, nil, own.Minus(own.WithoutKeysOf(kernel.Args{"root="})))
	}
	if len(args) == len(own) && len(args.Minus(own)) == 0 {
		return own
	}
	return args
}

// takesOverFrom returns the generation of another Line that is in use in the default Line's stateroot, or nil.
func (w work) takesOverFrom() *sysroot.Deployment {
	menu, running := w.pass.Sysroot.Deployments, w.Predecessor
	if w.Head() == nil || !w.pass.IsDefault(w.Line) || slices.Contains(w.Generations, running) {
		return nil
	}
	// One that waits has the running one's arguments, and those that were set by hand since.
	switch front := menu[slices.IndexFunc(menu, func(d *sysroot.Deployment) bool { return d.Stateroot == w.Spec.Stateroot })]; {
	case front == w.Head():
		return nil
	case pass.OriginOf(front).Deployment == pass.OriginOf(running).Deployment:
		return front
	}
	return running
}

func (w work) declaredArgs() kernel.Args {
	return kernel.ParseArgs(strings.Join(w.Spec.KernelArgs, " "))
}

// argsAfter returns the kernel arguments of a generation that follows d, which may be nil.
func (w work) argsAfter(d *sysroot.Deployment) kernel.Args {
	if d == nil {
		return kernel.Converge(w.pass.FirstArgs, nil, w.declaredArgs())
	}
	owned, declared := pass.OwnedArgs(w.pass, d), w.declaredArgs()
	withdrawn := owned.WithoutKeysOf(declared)
	if len(withdrawn) == 0 {
		return kernel.Converge(d.Args, owned, declared)
	}
	// What the withdrawn arguments have replaced comes back. Without root= nothing boots, so that
	// stays even if it was declared.
	survey := pass.SurveyOf(w.pass)
	proven := survey.Deployment(survey.Proven(d.Stateroot))
	restored := proven.Args.Minus(slices.DeleteFunc(slices.Clone(pass.OwnedArgs(w.pass, proven)), isRoot))
	restored = restored.Minus(restored.WithoutKeysOf(withdrawn))
	return kernel.Converge(kernel.Converge(d.Args, owned.Minus(restored), declared), nil, restored)
}

func isRoot(arg string) bool { return strings.HasPrefix(arg, "root=") }
