package ganeti

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"reconcile/api/textfile"
	"reconcile/internal/ostree/object"
	"reconcile/internal/pass"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
)

// Scripts are the programs of a definition.
var Scripts = []string{"create", "import", "export", "rename", "verify"}

// Variant is a folder of manifests, with the files and folders that they name.
type Variant struct {
	Name, Path string
	Content    []string
}

// Definition is the folder of an OS definition.
type Definition string

func (d Definition) path(parts ...string) string {
	return filepath.Join(string(d), filepath.Join(parts...))
}

// VariantDir returns the manifests of a variant. Without a name, as in version 10, it is the first.
func (d Definition) VariantDir(name string) (string, error) {
	text, err := textfile.Read(d.path("variants.list"))
	var names []string
	for _, line := range textfile.Lines(text, "#") {
		names = append(names, line.Text)
	}
	if err == nil && (len(names) == 0 || name != "" && !slices.Contains(names, name)) {
		err = fmt.Errorf("there is no variant %q; the variants are: %s", name, strings.Join(names, ", "))
	}
	if err != nil {
		return "", err
	}
	return d.path("variants", cmp.Or(name, names[0])), nil
}

// CheckParameters refuses a parameter that the definition does not list.
func (d Definition) CheckParameters(env Environment) error {
	text, err := textfile.Read(d.path("parameters.list"))
	listed := map[string]bool{}
	for _, line := range textfile.Lines(text, "") {
		listed[variableOf(strings.Fields(line.Text)[0])] = true
	}
	for _, name := range slices.Sorted(maps.Keys(env)) {
		if strings.HasPrefix(name, "OSP_") && !listed[name] {
			err = errors.Join(err, fmt.Errorf("there is no parameter %s; see parameters.list", strings.ToLower(name[4:])))
		}
	}
	return err
}

func variableOf(parameter string) string {
	return "OSP_" + strings.ToUpper(strings.ReplaceAll(parameter, "-", "_"))
}

// Install writes the definition with this program and copies of the variants, in place of an earlier one.
func (d Definition) Install(variants []Variant, parameters map[string]string) (err error) {
	if names, _ := filetree.Names(string(d)); len(names) > 0 && (!slices.Contains(names, "reconcile") || !slices.Contains(names, "ganeti_api_version")) {
		return fmt.Errorf("%s holds something other than a definition that reconcile has written; choose an empty folder", d)
	}
	if err := os.MkdirAll(filepath.Dir(string(d)), 0o755); err != nil {
		return err
	}
	temp, err := os.MkdirTemp(filepath.Dir(string(d)), ".reconcile-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, filetree.Remove(temp)) }()
	if err := Definition(temp).fill(variants, parameters); err != nil {
		return err
	}
	if err := errors.Join(os.Chmod(temp, 0o755), os.MkdirAll(string(d), 0o755), durable.SyncFilesystem(temp)); err != nil {
		return err
	}
	return unix.Renameat2(unix.AT_FDCWD, temp, unix.AT_FDCWD, string(d), unix.RENAME_EXCHANGE)
}

func (d Definition) fill(variants []Variant, given map[string]string) error {
	program, err := os.ReadFile("/proc/self/exe")
	if err := errors.Join(err, os.Mkdir(d.path("variants"), 0o700)); err != nil {
		return err
	}
	parameters, variantList := maps.Clone(builtInParameters), ""
	for _, variant := range variants {
		if err := d.addVariant(variant, parameters); err != nil {
			return fmt.Errorf("variant %s: %w", variant.Name, err)
		}
		variantList += variant.Name + "\n"
	}
	maps.Copy(parameters, given)
	parameterList := ""
	for _, name := range slices.Sorted(maps.Keys(parameters)) {
		parameterList += name + " " + cmp.Or(strings.Join(strings.Fields(parameters[name]), " "), "A template variable") + "\n"
	}
	err = os.WriteFile(d.path("reconcile"), program, 0o755)
	for name, text := range map[string]string{"ganeti_api_version": "20\n15\n10\n", "variants.list": variantList, "parameters.list": parameterList} {
		err = errors.Join(err, os.WriteFile(d.path(name), []byte(text), 0o644))
	}
	for _, name := range Scripts {
		script := "#!/bin/sh\ndir=$(dirname \"$(readlink -f \"$0\")\")\nexec \"$dir/reconcile\" ganeti run \"$dir\" " + name + " \"$@\"\n"
		err = errors.Join(err, os.WriteFile(d.path(name), []byte(script), 0o755))
	}
	return err
}

// addVariant copies a variant, and adds the parameters that its templates use.
func (d Definition) addVariant(variant Variant, parameters map[string]string) error {
	source, err := filepath.EvalSymlinks(variant.Path)
	if err != nil {
		return err
	}
	if info, err := os.Stat(source); err != nil || !info.IsDir() {
		return fmt.Errorf("%s is not a folder", variant.Path)
	}
	if rootpath.Under(string(d), source) {
		return fmt.Errorf("the definition would lie inside %s; put it elsewhere", variant.Path)
	}
	dest := d.path("variants", variant.Name)
	if err := errors.Join(filetree.Copy(source, dest), filetree.Remove(filepath.Join(dest, ".git"))); err != nil {
		return err
	}
	linked := d.path("variants", ".linked", variant.Name)
	if err := os.MkdirAll(linked, 0o755); err != nil {
		return err
	}
	for _, content := range variant.Content {
		relative, err := filepath.Rel(variant.Path, content)
		if err != nil || !filepath.IsLocal(relative) {
			return fmt.Errorf("%s lies outside %s, and would be missing on other nodes; move it in, or put a symlink to it there", content, variant.Path)
		}
		if err := bringIn(source, dest, linked, relative); err != nil {
			return err
		}
	}
	return errors.Join(findParameters(dest, parameters), findParameters(linked, parameters))
}

// bringIn copies what a symlink on the way to some content leads to, if that is outside the variant.
// The copy goes into linked, outside the variant again, so that what was private there stays so.
func bringIn(source, dest, linked, relative string) error {
	walked := ""
	for part := range strings.SplitSeq(relative, "/") {
		walked = filepath.Join(walked, part)
		link, holder := filepath.Join(dest, walked), filepath.Join(linked, object.Sum([]byte(walked)).Short())
		if target, err := os.Readlink(link); err != nil || filepath.IsLocal(target) || filetree.Exists(holder) {
			continue
		}
		resolved, err := filepath.EvalSymlinks(filepath.Join(source, walked))
		if err != nil {
			return err
		}
		if rootpath.Under(resolved, source) {
			// It climbs, or is absolute, but stays in the variant.
			if err := filetree.Replace(resolved, link, false); err != nil {
				return err
			}
			continue
		}
		perm := fs.FileMode(0o755)
		if pass.IsPrivateBeside([]string{source}, resolved) {
			perm = 0o700
		}
		from, err1 := filepath.EvalSymlinks(filepath.Dir(link))
		to, err2 := filepath.EvalSymlinks(linked)
		target, err3 := filepath.Rel(from, filepath.Join(to, filepath.Base(holder), part))
		if err := errors.Join(err1, err2, err3, os.Mkdir(holder, perm), os.Remove(link)); err != nil {
			return err
		}
		if err := errors.Join(filetree.Copy(resolved, filepath.Join(holder, part)), os.Symlink(target, link)); err != nil {
			return err
		}
	}
	return nil
}

var parameterReference = regexp.MustCompile(`<\[OSP_([A-Z0-9_]+)\]>|\$\{?OSP_([A-Z0-9_]+)`)

func findParameters(dir string, parameters map[string]string) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && filetree.Exists(filepath.Join(path, "usr/lib/os-release")) {
			return filepath.SkipDir // a root filesystem holds no templates
		} else if err != nil || !entry.Type().IsRegular() {
			return err
		}
		text, _ := textfile.Read(path) // nor does a large or binary file
		for _, match := range parameterReference.FindAllStringSubmatch(text, -1) {
			if name := strings.ToLower(match[1] + match[2]); parameters[name] == "" {
				parameters[name] = "The template variable " + variableOf(name)
			}
		}
		return nil
	})
}
