package kernel

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestConverge(t *testing.T) {
	for _, c := range []struct{ current, owned, declared, want string }{
		{"root=a quiet", "quiet", "", "root=a"},
		{"console=a console=b rw", "", "console=c", "rw console=c"},
		{"a=1 rw b", "", "a=1 b", "a=1 rw b"},
		{"size=1G n=2", "size=1G n=2", "size=1G n=2 size=2M n=64", "size=1G n=2 size=2M n=64"},
		{"rw -- single", "", `dyndbg="file a.c +p"`, `rw dyndbg="file a.c +p" -- single`},
	} {
		if got := Converge(ParseArgs(c.current), ParseArgs(c.owned), ParseArgs(c.declared)).String(); got != c.want {
			t.Errorf("%+v gave %q", c, got)
		}
	}
}

func TestConvergeSettles(t *testing.T) {
	args := rapid.SliceOf(rapid.SampledFrom([]string{"a", "a=1", "a=2", "b", "b=1", `c="x y"`, "d"}))
	rapid.Check(t, func(t *rapid.T) {
		inherited, declared := Args(args.Draw(t, "inherited")), Args(args.Draw(t, "declared"))
		first := Converge(inherited, nil, declared)
		if second := Converge(first, declared, declared); !slices.Equal(first, second) {
			t.Fatalf("%q became %q", first, second)
		}
		untouched := slices.DeleteFunc(inherited, func(arg string) bool { _, has := declared.Value(keyOf(arg)); return has })
		if left := Converge(first, declared, nil); !slices.Equal(left, untouched) {
			t.Fatalf("undeclaring left %q, not %q", left, untouched)
		}
	})
}

func FuzzParseArgs(f *testing.F) {
	f.Add(`a  b="c d"	"e=f g" "h`)
	f.Fuzz(func(t *testing.T, line string) {
		if args := ParseArgs(line); !slices.Equal(ParseArgs(args.String()), args) {
			t.Fatalf("%q does not read as it is written", args)
		}
	})
}
