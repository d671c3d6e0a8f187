package bootloader

import (
	"bytes"
	"strings"
	"testing"
)

func menuOf(title, options string) Menu {
	return Menu{Entries: []Entry{{Title: title + " (ostree:0)", Options: options + " ostree=/ostree/boot.0/a", Linux: "/ostree/a/vmlinuz", Initrds: []string{"/ostree/a/initramfs"}}}}
}

// bare returns what GRUB would see outside single quotes.
func bare(script string) string {
	var out strings.Builder
	for i, part := range strings.Split(strings.ReplaceAll(script, `'\''`, ""), "'") {
		if i%2 == 0 {
			out.WriteString(part)
		}
	}
	return out.String()
}

// A title or a kernel argument can add neither a line nor a command.
func FuzzTextStaysText(f *testing.F) {
	f.Add("a'\nreboot\n}", "b=$(c); `d` \"e f\"\ninit=/bin/sh\r\u0085")
	f.Fuzz(func(t *testing.T, title, options string) {
		plain, odd := menuOf("a", "b"), menuOf(title, options)
		for _, render := range []func(string, Menu) []byte{renderGRUB, renderSyslinux, renderUBoot, func(_ string, m Menu) []byte { return m.Entries[0].Bytes() }} {
			if got := render("", odd); bytes.Count(got, []byte("\n")) != bytes.Count(render("", plain), []byte("\n")) || bytes.ContainsAny(got, "\r\x00") {
				t.Fatalf("a line was added:\n%s", got)
			}
		}
		for _, special := range []string{";", "$", "`", "{", "}", "\"", "\\", "|", "&", "<", ">", "#"} {
			if got := grubSection(odd); strings.Count(bare(got), special) != strings.Count(bare(grubSection(plain)), special) {
				t.Fatalf("%s is not quoted:\n%s", special, got)
			}
		}
	})
}

// Whatever a config held, it gets the menu, and only once however often it is written.
func FuzzForeignConfig(f *testing.F) {
	f.Add("serial\nmenuentry a {\n\tlinux /x ostree=/ostree/boot.0/a\n}\nmenuentry b {\n}\n")
	f.Add("DEFAULT x\nLABEL x\n\tKERNEL /ostree/a\nLABEL y\n\tKERNEL /y")
	f.Fuzz(func(t *testing.T, config string) {
		if readsEntries.MatchString(config) || strings.Contains(config, "marker") || strings.Contains(config, "15_ostree") {
			return
		}
		for _, render := range []func(string, Menu) []byte{renderGRUB, renderSyslinux} {
			second := string(render(string(render(config, menuOf("a", "old-marker"))), menuOf("a", "new-marker")))
			if strings.Contains(second, "old-marker") || strings.Count(second, "new-marker") != 1 {
				t.Fatalf("%q became %q", config, second)
			}
		}
	})
}

func FuzzParseEntry(f *testing.F) {
	f.Add("# c\ntitle A  b\r\nversion 2\ninitrd /a\ninitrd\t/b\ngrub_users $x\n")
	f.Fuzz(func(t *testing.T, text string) {
		// Writing turns control characters into spaces, so the first round may still change it.
		first := ParseEntry(string(ParseEntry(text).Bytes())).Bytes()
		if second := ParseEntry(string(first)).Bytes(); !bytes.Equal(first, second) {
			t.Fatalf("%q became %q", first, second)
		}
	})
}

func TestCounters(t *testing.T) {
	c := Counters{t.TempDir()}
	tried := func(want bool) {
		t.Helper()
		if got, err := c.Tried("a"); err != nil || got != want {
			t.Fatalf("tried is %t: %v", got, err)
		}
	}
	if err := c.Arm("a"); err != nil {
		t.Fatal(err)
	}
	tried(false)
	if err := c.edit(func([]string) []string { return []string{counterName("a") + "=1"} }); err != nil {
		t.Fatal(err)
	}
	tried(true)
	if err := c.Disarm("a"); err != nil {
		t.Fatal(err)
	}
	tried(false)
}
