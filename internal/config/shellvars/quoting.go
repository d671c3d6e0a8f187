package shellvars

import (
	"cmp"
	"fmt"
	"strings"
	"sync"

	"mvdan.cc/sh/v3/expand"
	"mvdan.cc/sh/v3/syntax"
)

// quoting says where a word stands, which decides what its backslashes and single quotes mean.
type quoting int

const (
	unquoted      quoting = iota
	quotedDefault         // it is the word in "${NAME:-word}"
)

// expansion is the environment in which one word is expanded. The library drops the quotes in the
// pattern of ${NAME#pattern}, so each pattern becomes a variable that is worked out when it is read.
type expansion struct {
	environment
	patterns map[string]func() string
	err      error // that of the patterns
}

func (x *expansion) config() *expand.Config { return &expand.Config{Env: x, NoUnset: true} }

func (x *expansion) Get(name string) expand.Variable {
	if pattern, found := x.patterns[name]; found {
		return expand.Variable{Set: true, Kind: expand.String, Str: pattern()}
	}
	return x.environment.Get(name)
}

// quoteLiterals rewrites a word's plain text as the quoted text that a shell makes of it. That also
// keeps a tilde from standing for a home on this machine.
func (x *expansion) quoteLiterals(word *syntax.Word, where quoting) error {
	for i, part := range word.Parts {
		switch part := part.(type) {
		case *syntax.Lit:
			word.Parts[i] = &syntax.SglQuoted{Value: unescape(part.Value, where)}
		case *syntax.SglQuoted:
			if where == quotedDefault {
				// The quotes are mere text there, but the parser has not looked between them.
				if strings.ContainsAny(part.Value, "$`\\\"}") {
					return fmt.Errorf("only a shell can read these single quotes inside double ones, as if %w", ErrNeedsExec)
				}
				part.Value = "'" + part.Value + "'"
			}
		case *syntax.DblQuoted:
			for _, inner := range part.Parts {
				if err := x.quoteOperand(inner, quotedDefault); err != nil {
					return err
				}
			}
		default:
			if err := x.quoteOperand(part, where); err != nil {
				return err
			}
		}
	}
	return nil
}

// quoteOperand is quoteLiterals for the word of ${NAME:-word} and its like. In the pattern of
// ${NAME#pattern}, it makes what is quoted match only itself.
func (x *expansion) quoteOperand(part syntax.WordPart, where quoting) error {
	parameter, isParameter := part.(*syntax.ParamExp)
	if !isParameter || parameter.Exp == nil || parameter.Exp.Word == nil {
		return nil
	}
	if !hasPattern(part) {
		return x.quoteLiterals(parameter.Exp.Word, where)
	}
	word, name := parameter.Exp.Word, fmt.Sprint("pattern ", len(x.patterns))
	x.patterns[name] = sync.OnceValue(func() string {
		pattern, err := expand.Pattern(x.config(), word)
		x.err = cmp.Or(x.err, err)
		return pattern
	})
	parameter.Exp.Word = &syntax.Word{Parts: []syntax.WordPart{&syntax.ParamExp{Param: &syntax.Lit{Value: name}}}}
	// What is not quoted in it stays a pattern, but there may be further patterns inside.
	var err error
	for _, part := range word.Parts {
		if quoted, isQuoted := part.(*syntax.DblQuoted); isQuoted {
			err = cmp.Or(err, x.quoteLiterals(&syntax.Word{Parts: []syntax.WordPart{quoted}}, unquoted))
		} else if hasPattern(part) {
			err = cmp.Or(err, x.quoteOperand(part, unquoted))
		}
	}
	return err
}

func hasPattern(part syntax.WordPart) bool {
	parameter, isParameter := part.(*syntax.ParamExp)
	return isParameter && parameter.Exp != nil && strings.ContainsAny(parameter.Exp.Op.String(), "#%")
}

func unescape(literal string, where quoting) string {
	var text []byte
	for i := 0; i < len(literal); i++ {
		if literal[i] == '\\' && i+1 < len(literal) && (where == unquoted || strings.IndexByte("$`\\\"}", literal[i+1]) >= 0) {
			i++
		}
		text = append(text, literal[i])
	}
	return string(text)
}
