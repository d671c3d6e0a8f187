package bootloader

import (
	"slices"
	"strings"
)

// renderSyslinux replaces the labels that boot a deployment, and keeps every other line.
func renderSyslinux(current string, menu Menu) []byte {
	var out lines
	hasDefault := false
	if current == "" {
		current = "TIMEOUT 20\n" // tenths of a second; without it there would be no menu
	}
	for _, block := range syslinuxBlocks(current) {
		keyword, value := syslinuxLine(block[0])
		switch {
		case keyword == "LABEL" && slices.ContainsFunc(block, bootsDeployment):
		case keyword == "DEFAULT" && (strings.Contains(value, "(ostree") || strings.HasPrefix(value, "ostree:")):
		default:
			hasDefault = hasDefault || keyword == "DEFAULT"
			out = append(out, strings.Join(block, "\n")+"\n"...)
		}
	}
	for i, e := range menu.Entries {
		if i == 0 && !hasDefault {
			out.add("DEFAULT ", e.Title)
		}
		out.add("LABEL ", e.Title)
		out.add("\tKERNEL ", fromRoot(e.Linux))
		out.add("\tINITRD ", strings.Join(allFromRoot(e.Initrds), ","))
		out.add("\tDEVICETREE ", fromRoot(e.DeviceTree))
		out.add("\tFDTDIR ", fromRoot(e.DeviceTreeDir))
		out.add("\tAPPEND ", e.Options)
	}
	return out
}

// syslinuxBlocks splits a config into lines, keeping each LABEL together with its indented lines.
func syslinuxBlocks(text string) [][]string {
	var blocks [][]string
	inLabel := false
	for line := range strings.Lines(text) {
		line = strings.TrimSuffix(line, "\n")
		keyword, _ := syslinuxLine(line)
		if inLabel && keyword != "LABEL" && strings.IndexAny(line, " \t") == 0 {
			blocks[len(blocks)-1] = append(blocks[len(blocks)-1], line)
			continue
		}
		blocks, inLabel = append(blocks, []string{line}), keyword == "LABEL"
	}
	return blocks
}

func syslinuxLine(line string) (keyword, value string) {
	words := append(strings.Fields(line), "")
	return strings.ToUpper(words[0]), strings.Join(words[1:], " ")
}

func bootsDeployment(line string) bool {
	keyword, value := syslinuxLine(line)
	return keyword == "KERNEL" && strings.HasPrefix(fromRoot(value), "/boot/ostree/")
}
