package shellvars

import (
	"fmt"
	"slices"
	"strings"

	"mvdan.cc/sh/v3/expand"
	"mvdan.cc/sh/v3/syntax"
)

// quoting says where a word stands, which decides what its backslashes and single quotes mean.
type quoting int

const (
	unquoted      quoting = iota
	quotedDefault         // it is the word in "${NAME:-word}"
)

// quoter prepares one word for expansion.
type quoter struct {
	config  *expand.Config
	assigns bool // the word changes a variable, so its parts cannot be expanded ahead of their turn
}

// quoteLiterals rewrites a word's plain text as the quoted text that a shell makes of it. That also
// keeps a tilde from standing for a home on this machine.
func (q quoter) quoteLiterals(word *syntax.Word, where quoting) error {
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
				if err := q.quoteOperand(inner, quotedDefault); err != nil {
					return err
				}
			}
		default:
			if err := q.quoteOperand(part, where); err != nil {
				return err
			}
		}
	}
	return nil
}

// quoteOperand is quoteLiterals for the word of ${NAME:-word} and its like. In the pattern of
// ${NAME#pattern}, it makes what is quoted match only itself.
func (q quoter) quoteOperand(part syntax.WordPart, where quoting) error {
	parameter, isParameter := part.(*syntax.ParamExp)
	if !isParameter || parameter.Exp == nil || parameter.Exp.Word == nil {
		return nil
	}
	if !strings.ContainsAny(parameter.Exp.Op.String(), "#%") {
		return q.quoteLiterals(parameter.Exp.Word, where)
	}
	if hasVariables, hasQuotes := survey(parameter.Exp.Word); q.assigns && hasVariables {
		if hasQuotes {
			return fmt.Errorf("only a shell can read a quoted pattern in a value that also assigns, as if %w", ErrNeedsExec)
		}
		return nil
	}
	// An error comes again if the pattern is really needed.
	if pattern, err := expand.Pattern(q.config, parameter.Exp.Word); err == nil {
		parameter.Exp.Word.Parts = []syntax.WordPart{&syntax.SglQuoted{Value: pattern}}
	}
	return nil
}

func survey(word *syntax.Word) (hasVariables, hasQuotes bool) {
	syntax.Walk(word, func(node syntax.Node) bool {
		switch node.(type) {
		case *syntax.ParamExp, *syntax.ArithmExp:
			hasVariables = true
		case *syntax.SglQuoted, *syntax.DblQuoted:
			hasQuotes = true
		}
		return true
	})
	return hasVariables, hasQuotes
}

// assigns reports whether expanding a node can change a variable.
func assigns(node syntax.Node) bool {
	switch node := node.(type) {
	case *syntax.ParamExp:
		return node.Exp != nil && (node.Exp.Op == syntax.AssignUnset || node.Exp.Op == syntax.AssignUnsetOrNull)
	case *syntax.BinaryArithm:
		return strings.HasSuffix(node.Op.String(), "=") && !slices.Contains([]syntax.BinAritOperator{syntax.Eql, syntax.Neq, syntax.Leq, syntax.Geq}, node.Op)
	}
	return false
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
