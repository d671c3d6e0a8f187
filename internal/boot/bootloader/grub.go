package bootloader

import (
	"fmt"
	"regexp"
	"strings"

	"reconcile/internal/boot/kernel"
)

// The section that libostree's hook fills in a config made by grub-mkconfig. Using the same one
// lets the two tools take turns.
const (
	sectionBegin = "### BEGIN /etc/grub.d/15_ostree ###\n"
	sectionEnd   = "### END /etc/grub.d/15_ostree ###\n"
)

var (
	readsEntries = regexp.MustCompile(`(?m)^\s*blscfg\s*$`)
	menuEntry    = regexp.MustCompile(`(?ms)^menuentry .*?^\s*}[ \t]*\n?`)
	firstItem    = regexp.MustCompile(`(?m)^(### BEGIN /etc/grub.d/[1-9]|menuentry |submenu )`)
	plainWord    = regexp.MustCompile(`^[\w./=,:+@%-]+$`)
)

func renderGRUB(current string, menu Menu) []byte {
	if readsEntries.MatchString(current) {
		return []byte(current)
	}
	before, rest, _ := strings.Cut(current, sectionBegin)
	_, after, hasSection := strings.Cut(rest, sectionEnd)
	if !hasSection {
		before = menuEntry.ReplaceAllStringFunc(current, func(entry string) string {
			if strings.Contains(entry, "ostree=/ostree/boot.") {
				return ""
			}
			return entry
		})
		if strings.TrimSpace(before) == "" {
			before = "set default=0\nset timeout=2\n"
		} else if at := firstItem.FindStringIndex(before); at != nil {
			before, after = before[:at[0]], before[at[0]:] // ours come first, to be the default
		} else if !strings.HasSuffix(before, "\n") {
			before += "\n"
		}
	}
	return []byte(before + sectionBegin + grubSection(menu) + sectionEnd + after)
}

func grubSection(menu Menu) string {
	var out strings.Builder
	if menu.Trial != nil {
		out.WriteString(menu.Trial.script())
	}
	for i, e := range menu.Entries {
		image := quote(fromRoot(e.Linux))
		fmt.Fprintf(&out, "menuentry %s --unrestricted --id %s {\n", quoteTitle(e.Title), entryID(i))
		fmt.Fprintf(&out, "\tif [ ! -e %s ]; then search --no-floppy --set=root --file %[1]s; fi\n", image)
		words := []string{image}
		if i == 0 && menu.Trial != nil {
			words = append(words, "$"+trialArgsVariable)
		}
		// GRUB puts the quotes back around an argument that has spaces.
		for _, arg := range kernel.ParseArgs(e.Options) {
			words = append(words, quote(kernel.Unquote(arg)))
		}
		fmt.Fprintf(&out, "\tlinux %s\n", strings.Join(words, " "))
		if initrds := allFromRoot(e.Initrds); len(initrds) > 0 {
			for i := range initrds {
				initrds[i] = quote(initrds[i])
			}
			fmt.Fprintf(&out, "\tinitrd %s\n", strings.Join(initrds, " "))
		}
		if e.DeviceTree != "" {
			fmt.Fprintf(&out, "\tdevicetree %s\n", quote(fromRoot(e.DeviceTree)))
		}
		out.WriteString("}\n")
	}
	return out.String()
}

func entryID(index int) string { return fmt.Sprintf("ostree-%d", index) }

// quote makes text one word of a GRUB script, in which nothing is expanded or run.
func quote(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(oneLine(text), "'", `'\''`) + "'"
}

// quoteTitle also keeps a title from being taken for an option of menuentry.
func quoteTitle(title string) string { return quote(strings.TrimLeft(title, "-")) }
