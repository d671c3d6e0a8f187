package bootloader

import (
	"strconv"
	"strings"
)

// renderUBoot writes the variables that a board's boot script reads. Those of the default entry
// have no suffix; the others count from 2.
func renderUBoot(_ string, menu Menu) []byte {
	var out lines
	for i, e := range menu.Entries {
		suffix := "="
		if i > 0 {
			suffix = strconv.Itoa(i+1) + "="
		}
		out.add("kernel_image"+suffix, fromRoot(e.Linux))
		if len(e.Initrds) > 0 {
			out.add("ramdisk_image"+suffix, fromRoot(e.Initrds[0]))
		}
		out.add("fdt_file"+suffix, fromRoot(e.DeviceTree))
		out.add("fdtdir"+suffix, fromRoot(e.DeviceTreeDir))
		out.add("bootargs"+suffix, e.Options)
		if i == 0 && menu.UBoot != "" {
			out = append(out, strings.TrimSuffix(menu.UBoot, "\n")+"\n"...)
		}
	}
	return out
}
