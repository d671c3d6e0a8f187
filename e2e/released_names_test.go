package e2e

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// promises are statements about a build that programs may rely on.
type promises map[string]bool

func (p promises) add(format string, args ...any) { p[fmt.Sprintf(format, args...)] = true }

// keeps fails for each promise of the release that today's build does not make. The samples show that
// the release's were found at all.
func keeps(t *testing.T, then, now promises, samples ...string) {
	t.Helper()
	for _, sample := range samples {
		if !then[sample] {
			t.Errorf("%q was not found in the release", sample)
		}
	}
	for _, promise := range slices.Sorted(maps.Keys(then)) {
		if !now[promise] {
			t.Errorf("released, and now gone or changed: %s", promise)
		}
	}
	t.Logf("the release makes %d promises", len(then))
}

var (
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[-\w]+)(?: (\S+))?  .*?(?:\(default ([^:].*)\))?$`)
	commandLine = regexp.MustCompile(`(?m)^([a-z][-a-z]*)\t`)
)

// addCommands reads a command's flags from its help, and its subcommands from its completions.
func (p promises) addCommands(m *machine, b build, words ...string) {
	name := strings.Join(append([]string{"reconcile"}, words...), " ")
	p.add("%s", name)
	help := m.run(b.command(slices.Concat([]string{"reconcile"}, words, []string{"--help"})...)...)
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		short, long, value, fallback := match[1], match[2], match[3], match[4]
		p.add("%s %s, with a value: %v", name, long, value != "")
		if short != "" {
			p.add("%s %s is %s", name, short, long)
		}
		if fallback != "" {
			p.add("%s %s is %s by default", name, long, fallback)
		}
		if choices := strings.Split(value, "|"); len(choices) > 1 {
			for _, choice := range choices {
				p.add("%s %s %s", name, long, choice)
			}
		}
	}
	if !strings.Contains(help, name+" [command]") {
		return
	}
	completions := m.run(b.command(slices.Concat([]string{"reconcile", "__complete"}, words, []string{""})...)...)
	for _, match := range commandLine.FindAllStringSubmatch(completions, -1) {
		p.addCommands(m, b, append(slices.Clone(words), match[1])...)
	}
}

func TestReleasedCommands(t *testing.T) {
	t.Parallel()
	m, then, now := machineIn(t, scratchDir(t)), promises{}, promises{}
	then.addCommands(m, released(t))
	now.addCommands(m, today())
	keeps(t, then, now, "reconcile ganeti install --variant, with a value: true", "reconcile status -o is --output",
		"reconcile watch --interval is 5m0s by default", "reconcile plan --output json", "reconcile apply --prune, with a value: false")
}

// addSchema tells what a part of a JSON Schema allows at a path of a manifest.
func (p promises) addSchema(path string, node any, definitions map[string]any) {
	schema, _ := node.(map[string]any)
	if ref, refers := schema["$ref"].(string); refers {
		p.addSchema(path, definitions[strings.TrimPrefix(ref, "#/$defs/")], definitions)
	}
	list := func(key string) []any {
		items, _ := schema[key].([]any)
		return items
	}
	for _, key := range []string{"type", "const"} {
		if schema[key] != nil {
			p.add("%s may be %v", path, schema[key])
		}
	}
	for _, value := range list("enum") {
		p.add("%s may be %v", path, value)
	}
	for _, alternative := range slices.Concat(list("anyOf"), list("oneOf")) {
		p.addSchema(path, alternative, definitions)
	}
	for key, step := range map[string]string{"items": "[]", "additionalProperties": ".*"} {
		if schema[key] != nil {
			p.addSchema(path+step, schema[key], definitions)
		}
	}
	properties, _ := schema["properties"].(map[string]any)
	for name, property := range properties {
		p.add("%s.%s", path, name)
		if !slices.Contains(list("required"), any(name)) {
			p.add("%s.%s may be left out", path, name)
		}
		p.addSchema(path+"."+name, property, definitions)
	}
}

func TestReleasedManifestFields(t *testing.T) {
	t.Parallel()
	m := machineIn(t, scratchDir(t))
	fields := func(b build) promises {
		all := promises{}
		schema := decode[struct {
			Definitions map[string]any `json:"$defs"`
			Properties  struct{ Kind struct{ Enum []string } }
		}](m, m.run(b.command("reconcile", "schema")...))
		for _, kind := range schema.Properties.Kind.Enum {
			all.addSchema(kind, schema.Definitions[kind], schema.Definitions)
		}
		return all
	}
	keeps(t, fields(released(t)), fields(today()), "Deployment.spec.healthChecks[].timeout may be left out", "Overlay.spec.files[].path may be string")
}

func TestReleasedMetrics(t *testing.T) {
	t.Parallel()
	metrics := func(b build) promises {
		m, all := newMachine(t, "git"), promises{}
		m.tree("os", "1")
		m.sh(`mkdir repo; mv m os repo; cd repo; git init -q; git add .; git commit -qm first`)
		_, page := m.startWatcher(t, b.command("reconcile", "watch", "--sysroot", "sr", "--git", "repo", "m")).get("/metrics")
		for _, line := range regexp.MustCompile(`(?m)^# TYPE .*|^\w+(\{\w+=)?`).FindAllString(page, -1) {
			all.add("%s", line)
		}
		for _, series := range regexp.MustCompile(`\w+\{(result|kind)=.*\}`).FindAllString(page, -1) {
			all.add("%s", series)
		}
		return all
	}
	keeps(t, metrics(released(t)), metrics(today()), "# TYPE reconcile_reboot_required gauge", "reconcile_revision_info{revision=", `reconcile_passes_total{result="failed"}`)
}

// addJSON tells the path and the type of each value.
func (p promises) addJSON(path string, value any) {
	p.add("%s is %T", path, value)
	switch value := value.(type) {
	case map[string]any:
		for key, inner := range value {
			p.addJSON(path+"."+key, inner)
		}
	case []any:
		for _, inner := range value {
			p.addJSON(path+"[]", inner)
		}
	}
}

// This sees what the commands print, and how they end. TestReleasedGoNames has the keys that are seldom set.
func TestReleasedJSON(t *testing.T) {
	t.Parallel()
	outputs := func(b build) promises {
		m, all := newMachine(t), promises{}
		run := func(what string, args ...string) {
			r := m.try(b.command(append(args, "--sysroot", "sr", "-o", "json")...)...)
			all.add("%s exits with %d", what, r.code)
			all.addJSON(what, decode[any](m, r.stdout))
		}
		for _, version := range []string{"1", "2"} {
			m.tree("os", version)
			m.write("m/config.yaml", greeting("v"+version))
			run("plan", "reconcile", "plan", "m", "--exit-code")
			run("apply", "reconcile", "apply", "m")
		}
		run("rollback", "reconcile", "rollback")
		run("status", "reconcile", "status")
		m.sh(`echo damage >>sr/ostree/deploy/edge/deploy/$(ls sr/ostree/deploy/edge/deploy | head -n 1)/usr/bin/tool`)
		run("fsck", "reconcile", "fsck")
		m.write("m/config.yaml", "kind: [")
		run("a failed apply", "reconcile", "apply", "m")
		return all
	}
	keeps(t, outputs(released(t)), outputs(today()), "plan exits with 3", "apply.resources[].actions[].target is string", "status.rollbacks[].reason is string", "a failed apply.error is string")
}
