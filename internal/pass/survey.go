package pass

import (
	"slices"

	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/policy"
)

// Survey is a sysroot and its records at one moment, in the form that policy decides on.
type Survey struct {
	policy.Machine
	deployments map[policy.ID]*sysroot.Deployment
}

// SurveyOf observes the pass's sysroot as it is now.
func SurveyOf(p *Pass) Survey { return surveyOf(p, p.Sysroot.Deployments) }

// surveyOf is SurveyOf for a part of the menu, which must start with the default.
func surveyOf(p *Pass, menu []*sysroot.Deployment) Survey {
	s := Survey{deployments: map[policy.ID]*sysroot.Deployment{}}
	rejections, _ := p.Records.Rejections().Load() // whatever needs a damaged one reports it
	s.Menu = s.describeAll(p, menu).WithVerdicts(rejections)
	s.Booted, s.Chosen = Name(p.Sysroot.Booted), p.boot.Chosen
	s.MenuIsNewer = s.Chosen && uptime(p.Sysroot, p.Records).MenuIsNewer
	return s
}

// Name returns what policy calls a deployment, which may be nil, or only planned.
func Name(d *sysroot.Deployment) policy.ID {
	switch {
	case d == nil:
		return ""
	case d.Root == "":
		return policy.ID("planned/" + OriginOf(d).Deployment)
	}
	return policy.ID(d.ID())
}

// Deployment returns the deployment behind an ID, or nil.
func (s Survey) Deployment(id policy.ID) *sysroot.Deployment { return s.deployments[id] }

// Deployments returns the deployments behind IDs.
func (s Survey) Deployments(ids []policy.ID) (list []*sysroot.Deployment) {
	for _, id := range ids {
		list = append(list, s.deployments[id])
	}
	return list
}

func (s Survey) describeAll(p *Pass, list []*sysroot.Deployment) (menu policy.Menu) {
	for _, d := range list {
		menu = append(menu, s.describe(p, d))
	}
	return menu
}

func (s Survey) describe(p *Pass, d *sysroot.Deployment) policy.Generation {
	if known := s.Menu.Get(Name(d)); known.ID != "" {
		return known
	}
	g := policy.Generation{
		ID: Name(d), Stateroot: d.Stateroot, Deployment: OriginOf(d).Deployment, Refspec: d.Origin.Get("origin", "refspec"),
		Pinned: d.Pinned(), Irreproducible: Irreproducible(d), Ran: p.Records.Ran(string(Name(d))).Exists(),
	}
	s.deployments[g.ID], g.IsStranger = d, true
	if file := p.Records.Generation(string(g.ID)); file.Exists() {
		record, _ := file.Load() // whatever changes a damaged one reports it
		g.Recorded, g.Health, g.System, g.Result = true, record.Health, record.System, record.Result
		g.IsStranger, g.IsHalfCarried = record.Inputs.IsZero(), record.Begun.From != ""
		if record.Carried != nil {
			g.CarriedFrom, g.NeverRan = policy.ID(record.Carried.From), record.Carried.NeverRan
		}
	}
	return g
}

// Declared returns the pass's Lines, with the targets that the active ones have so far.
func (s Survey) Declared(p *Pass) policy.Declared {
	declared := policy.Declared{Prune: p.Prune}
	for _, l := range p.Lines {
		line := policy.Line{
			Name: l.Metadata.Name, Stateroot: l.Spec.Stateroot, Refspec: RefspecOf(l), IsDefault: p.IsDefault(l), Keep: l.Declared.Spec.Kept(),
		}
		if l.Target != nil && l.IsActive() {
			line.Target = s.describe(p, l.Target)
		}
		// In a plan, a new generation has no record yet.
		if line.Target.ID != "" && l.IsNew && len(l.Spec.HealthChecks) > 0 {
			line.Target.Health = policy.OnTrial
		}
		declared.Lines = append(declared.Lines, line)
	}
	return declared
}

// Candidates returns the generations of a Line that can serve as they are.
func (p *Pass) Candidates(l *Line) []*sysroot.Deployment {
	if len(l.Generations) == 0 || len(p.Sysroot.Deployments) == 0 {
		return nil
	}
	s := surveyOf(p, slices.Compact(slices.Concat(p.Sysroot.Deployments[:1], l.Generations)))
	return s.Deployments(s.Candidates(s.describeAll(p, l.Generations), p.IsDefault(l)))
}

// TrialOf is that of policy.Machine for a deployment of the menu. Only for the running one does it
// depend on the others.
func TrialOf(p *Pass, d *sysroot.Deployment, hasChecks bool) records.Health {
	menu := p.Sysroot.Deployments
	if d != p.Sysroot.Booted && len(menu) > 0 {
		menu = slices.Compact([]*sysroot.Deployment{menu[0], d})
	}
	s := surveyOf(p, menu)
	return s.TrialOf(s.Menu.Get(Name(d)), hasChecks)
}

// Fallback returns the deployment to boot if the first of a list fails its trial. It is nil if that
// is not on trial, or there is nothing to fall back to.
func (p *Pass) Fallback(list []*sysroot.Deployment) *sysroot.Deployment {
	s := SurveyOf(p)
	return s.Deployment(s.Fallback(s.describeAll(p, list)))
}

// LastHealthy returns the best of a list to return to from a deployment, or nil if none is fit.
func (p *Pass) LastHealthy(from *sysroot.Deployment, list []*sysroot.Deployment) *sysroot.Deployment {
	s := SurveyOf(p)
	return s.Deployment(s.LastHealthy(s.describe(p, from), s.describeAll(p, list)))
}

// HealthOf returns the verdict on a deployment. A record that cannot be read gives none.
func (p *Pass) HealthOf(d *sysroot.Deployment) records.Health {
	record, _ := p.Records.Generation(d.ID()).Load()
	return record.Health
}
