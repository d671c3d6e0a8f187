package watch

import (
	"testing"

	"reconcile/internal/node/reboot"
	"reconcile/internal/pass"
)

func TestWhenARebootIsWanted(t *testing.T) {
	required := &pass.Report{RebootRequired: true}
	refused := &pass.Report{RebootRequired: true, RebootRefused: "the carry failed"}
	for name, c := range map[string]struct {
		enabled, leaving bool
		passes           []*pass.Report
		wanted           bool
	}{
		"by the policy":                {enabled: true, passes: []*pass.Report{required}, wanted: true},
		"without a policy":             {passes: []*pass.Report{required}},
		"to leave an unhealthy one":    {leaving: true, passes: []*pass.Report{required}, wanted: true},
		"refused":                      {enabled: true, leaving: true, passes: []*pass.Report{required, refused}},
		"refused no more":              {leaving: true, passes: []*pass.Report{refused, required}, wanted: true},
		"the last pass could not run":  {enabled: true, passes: []*pass.Report{required, nil}},
		"needed no more":               {enabled: true, passes: []*pass.Report{required, {}}},
		"an old failure is no licence": {leaving: true, passes: []*pass.Report{{}, required}},
	} {
		r := rebooter{policy: reboot.Policy{Enabled: c.enabled}, leaving: c.leaving}
		for _, report := range c.passes {
			if err := r.consider(report); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
		if r.wanted != c.wanted {
			t.Errorf("%s: wanted is %v", name, r.wanted)
		}
	}
}
