package main

import (
	"errors"
	"go/scanner"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

var (
	// A command stands in quotes, or starts a line after an indent, a prompt or a variable.
	quotedCommand = regexp.MustCompile("[`']reconcile ([a-z][^`']*)[`']")
	shownCommand  = regexp.MustCompile(`(?m)^(?:#? +|\$ |\w+=.*\) |Exec\w+=\S*)?reconcile ([a-z].*)$`)
	// What is the shell's, or may be left out.
	notAnArgument = regexp.MustCompile(` +[#>|] .*|\[[A-Z.]+\]|\b%s$`)
)

// textsOf returns what a file says to a user: all of it or, in Go, its strings.
func textsOf(path string, content []byte) (texts []string) {
	if filepath.Ext(path) != ".go" {
		return []string{string(content)}
	}
	var s scanner.Scanner
	s.Init(token.NewFileSet().AddFile(path, -1, len(content)), content, nil, 0)
	for _, kind, literal := s.Scan(); kind != token.EOF; _, kind, literal = s.Scan() {
		if text, err := strconv.Unquote(literal); kind == token.STRING && err == nil {
			texts = append(texts, text)
		}
	}
	return texts
}

// parseCommand takes a command line as far as can be done without running it.
func parseCommand(words []string, mayBeAName bool) error {
	command, rest, err := newRootCommand().Find(words)
	if err != nil || !command.HasParent() {
		return errors.New("there is no such command")
	}
	if len(rest) == 0 && mayBeAName {
		return nil
	}
	if err := command.ParseFlags(rest); err != nil {
		return err
	}
	return errors.Join(command.ValidateArgs(command.Flags().Args()), command.ValidateRequiredFlags(), command.ValidateFlagGroups())
}

func TestSuggestedCommandsAreComplete(t *testing.T) {
	if parseCommand([]string{"apply", "--retry"}, true) == nil {
		t.Fatal("a command without its PATH passes")
	}
	var names []string
	for _, command := range newRootCommand().Commands() {
		names = append(names, command.Name())
	}
	checked := 0
	err := filepath.WalkDir("../..", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && slices.Contains([]string{".git", ".build", "e2e"}, entry.Name()) {
			return filepath.SkipDir
		}
		// The reference is made of the help, and has usage lines beside it.
		if err != nil || entry.IsDir() || !slices.Contains([]string{".go", ".md", ".yaml", ".service"}, filepath.Ext(path)) ||
			strings.HasSuffix(path, "_test.go") || entry.Name() == "commands.md" {
			return err
		}
		content, err := os.ReadFile(path)
		for _, text := range textsOf(path, content) {
			// A sentence, too, may start a line with the program's name.
			shown := slices.DeleteFunc(shownCommand.FindAllStringSubmatch(text, -1), func(match []string) bool {
				return !slices.Contains(names, strings.Fields(match[1])[0])
			})
			text = strings.ReplaceAll(text, "`reconcile disk 1`", "") // the start of a Ganeti dump
			for _, match := range append(shown, quotedCommand.FindAllStringSubmatch(text, -1)...) {
				checked++
				// The manual may speak of a command by its name. A message is there to be followed.
				if err := parseCommand(strings.Fields(notAnArgument.ReplaceAllString(match[1], "")), filepath.Ext(path) == ".md"); err != nil {
					t.Errorf("%s: %s: %v", path, match[0], err)
				}
			}
		}
		return err
	})
	if err != nil || checked < 50 {
		t.Errorf("%d commands were found: %v", checked, err)
	}
}
