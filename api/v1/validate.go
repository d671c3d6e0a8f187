package v1

import (
	"errors"
	"fmt"
	"path"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"
	"unicode"

	"github.com/go-playground/validator/v10"
)

// Problem is something wrong with one field.
type Problem struct{ Field, Message string }

// Problems collects what is wrong with a resource.
type Problems []Problem

func (p *Problems) add(field, format string, args ...any) {
	*p = append(*p, Problem{field, fmt.Sprintf(format, args...)})
}

// Validate returns all that is wrong with a resource on its own.
func Validate(r Resource) Problems {
	var problems Problems
	var failures validator.ValidationErrors
	if errors.As(tagValidator().Struct(r), &failures) {
		for _, failure := range failures {
			_, field, _ := strings.Cut(failure.Namespace(), ".")
			field = strings.TrimPrefix(field, "Header.")
			problems.add(field, "%s", explain(field, failure))
		}
	}
	r.Head().Metadata.check(&problems)
	r.check(&problems)
	return problems
}

// rule is a check on a text that a field's tag can ask for.
type rule struct {
	holds func(string) bool
	must  string // what a value has to be
}

func matches(pattern string) func(string) bool {
	compiled := sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile("^(?:" + pattern + ")$") })
	return func(s string) bool { return compiled().MatchString(s) }
}

// IsVariableName reports whether a text can name a variable.
var IsVariableName = matches(`[A-Za-z_][A-Za-z0-9_]*`)

// IsOwner reports whether a text has the form user:group, user, or :group.
var IsOwner = matches(`[\w.$@-]+(:[\w.$@-]+)?|:[\w.$@-]+`)

var placeholder = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`<\[\w+\]>`) })

// canBecome makes a check for a field that has placeholders, which is checked again once they are
// filled in. Meanwhile a sample stands in for each.
func canBecome(holds func(string) bool, sample string) func(string) bool {
	return func(s string) bool {
		return holds(s) || strings.Contains(s, "<[") && holds(placeholder().ReplaceAllString(s, sample))
	}
}

// IsTargetPath reports whether a text can be the path of something in a target.
func IsTargetPath(s string) bool {
	return path.IsAbs(s) && path.Clean(s) != "/" && len(s) < 4096 && isOneLine(s) &&
		!slices.ContainsFunc(strings.Split(s, "/"), func(part string) bool { return part == ".." || len(part) > 255 })
}

func isOneLine(s string) bool { return !strings.ContainsFunc(s, unicode.IsControl) }

var isName = matches(`\w[\w.-]*`)

var rules = map[string]rule{
	"apiversion": {func(s string) bool { return s == APIVersion }, APIVersion},
	"name":       {func(s string) bool { return len(s) <= 100 && isName(s) }, "a name of up to 100 letters, digits, _, . and -, which does not start with . or -"},
	"ref":        {matches(`(\w[-.\w]*:)?\w[-.\w]*(/\w[-.\w]*)*`), "the name of a ref, such as edge/x86_64/stable"},
	"checksum":   {matches(`[0-9a-f]{64}`), "a checksum of 64 hexadecimal digits"},
	"variable":   {IsVariableName, "a name of letters, digits and _, which does not start with a digit"},
	"owner":      {canBecome(IsOwner, "name"), "user:group, user or :group, each a name or a number"},
	"target":     {canBecome(IsTargetPath, "/name"), "an absolute path, without .. in it"},
	"line":       {isOneLine, "one line of text"},
	"verify":     {func(s string) bool { return Verify(s) == VerifyNone }, "none, or left out"},
	"unit":       {matches(`\w[\w:.@\\-]*`), "the name of a systemd unit"},
	"platform":   {matches(`\w+/\w+(/\w+)?`), "a platform such as linux/arm64"},
	"url":        {matches(`(https?|file)://[^\s\pC]+`), "a URL that starts with https://, http:// or file://"},
	"mirrors":    {matches(`(mirrorlist=)?(https?|file)://[^\s\pC]+`), "a URL that starts with https://, http:// or file://, or mirrorlist=URL"},
	"proxy":      {matches(`(https?|socks5h?)://[^\s\pC]+`), "a URL that starts with http://, https:// or socks5://"},
	"literal":    {func(s string) bool { return !strings.Contains(s, "<[") }, "written out, since documents are selected before variables are read"},
	"glob":       {isGlob, "a glob such as web-* or db-[!0], with no braces, extglob or leading !"},
}

var tagValidator = sync.OnceValue(func() *validator.Validate {
	v := validator.New()
	v.RegisterTagNameFunc(func(field reflect.StructField) string {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		return name
	})
	for tag, r := range rules {
		if err := v.RegisterValidation(tag, func(field validator.FieldLevel) bool { return r.holds(field.Field().String()) }); err != nil {
			panic(err)
		}
	}
	return v
})

func explain(field string, failure validator.FieldError) string {
	switch failure.Tag() {
	case "required":
		return field + " is required"
	case "min":
		if failure.Kind() == reflect.Slice {
			return field + " must not be empty"
		}
		return fmt.Sprintf("%s must be at least %s", field, failure.Param())
	case "max":
		return fmt.Sprintf("%s must be at most %s", field, failure.Param())
	}
	return fmt.Sprintf("%s is %.80q; it must be %s", field, failure.Value(), rules[failure.Tag()].must)
}

// oneOf complains unless exactly one of the alternatives is given.
func (p *Problems) oneOf(field string, names []string, given ...bool) {
	var chosen []string
	for i, name := range names {
		if given[i] {
			chosen = append(chosen, name)
		}
	}
	if len(chosen) == 0 {
		p.add(field, "%s needs one of %s", field, strings.Join(names, ", "))
	} else if len(chosen) > 1 {
		p.add(field+"."+chosen[1], "%s has %s; keep one of them", field, strings.Join(chosen, " and "))
	}
}

// notEmptied complains of a field that was written without a value, where that would do away with a
// safeguard. It is what an unset variable in a generated manifest leaves.
func (p *Problems) notEmptied(h *Header, field string, isEmpty bool, effect string) {
	if isEmpty && h.has(field) {
		p.add(field, "%s is empty; give it a value, or remove it to %s", field, effect)
	}
}

// keysOrNone complains unless there are either keys or the statement that nothing is checked.
func (p *Problems) keysOrNone(hasKeys bool, verify Verify, fields, what string) {
	if !hasKeys && verify == "" {
		p.add("spec", "no key is given to check %s with; add %s, or say `verify: none`", what, fields)
	} else if hasKeys && verify == VerifyNone {
		p.add("spec.verify", "`verify: none` would leave the keys unused; remove one or the other")
	}
}
