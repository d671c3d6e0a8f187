package accounts

import (
	"fmt"
	"testing"
)

func TestJoin(t *testing.T) {
	for _, c := range []struct{ name, path, common, changed, own, want string }{
		{"an account is added", "/etc/passwd", "a:x:1\n", "a:x:1\nb:x:2\n", "c:x:3\n", "c:x:3\nb:x:2\n"},
		{"one is removed", "/etc/passwd", "a:x:1\n", "", "a:x:1\nc:x:3\n", "c:x:3\n"},
		{"a change wins", "/etc/passwd", "a:x:1:1\n", "a:x:1:2\n", "a:x:1:3\n", "a:x:1:2\n"},
		{"members are added on both sides", "/etc/group", "g:x:1:a\n", "g:x:1:a,b\n", "g:x:1:a,c\n", "g:x:1:a,c,b\n"},
		{"and removed on both", "/etc/gshadow", "g:!::a,b,c\n", "g:!::a,c\n", "g:!::b,c\n", "g:!::c\n"},
		{"two lines of one name stay", "/etc/shadow", "b:!\nb:old\n", "b:!\nb:old\nc:x\n", "b:!\nb:old\nd:x\n", "b:!\nb:old\nd:x\nc:x\n"},
		{"a split group gets a member", "/etc/group", "g:x:1:a\ng:x:1:b\n", "g:x:1:a\ng:x:1:b,c\n", "g:x:1:a,d\ng:x:1:b\n", "g:x:1:a,d,b,c\n"},
		{"its members move between lines", "/etc/group", "g:x:1:a,b\ng:x:1:c,d\n", "g:x:1:a,b\ng:x:1:d\n", "g:x:1:b,c\ng:x:1:d\n", "g:x:1:b,d\n"},
		{"it is removed", "/etc/group", "g:x:1:a\n", "", "g:x:1:a\ng:x:1:b\n", ""},
		{"it is left alone", "/etc/group", "", "h:x:2:\n", "g:x:1:a\ng:x:1:b\n", "g:x:1:a\ng:x:1:b\nh:x:2:\n"},
		{"a stale line is removed", "/etc/shadow", "b:!\nb:old\n", "b:!\n", "b:!\nb:old\nd:x\n", "b:!\nd:x\n"},
		{"NIS lines keep their order", "/etc/passwd", "a:x:1\n+\n", "a:x:1\n-b\n+\n", "a:x:1\nc:x:3\n+\n", "a:x:1\nc:x:3\n-b\n+\n"},
		{"and can be removed", "/etc/passwd", "a:x:1\n+\n", "a:x:1\n", "# own\na:x:1\n+\n", "# own\na:x:1\n"},
		{"or put in another order", "/etc/passwd", "+\n-b\n", "-b\n+\n", "c:x:3\n+\n-b\n", "c:x:3\n-b\n+\n"},
		{"those of one side stay in place", "/etc/passwd", "-b\n", "# new\n-b\n", "-b\n+\n", "# new\n-b\n+\n"},
		{"an exclusion comes before them", "/etc/passwd", "", "-b\n", "+@staff\n", "-b\n+@staff\n"},
		{"a comment stays with its account", "/etc/passwd", "a:x:1\nb:x:2\n", "#a:x:1\nb:x:2\n", "c:x:3\na:x:1\nb:x:2\n", "c:x:3\n#a:x:1\nb:x:2\n"},
		{"one that is not new does not return", "/etc/passwd", "# old\n", "# old\n+\n", "", "+\n"},
	} {
		if got := Join(c.path, []byte(c.common), []byte(c.changed), []byte(c.own)); string(got) != c.want {
			t.Errorf("%s: got %q", c.name, got)
		}
	}
}

func TestOnlyAnAccountThatIsUsedIsCompleted(t *testing.T) {
	passwd := []byte("left:x:1:1\nused:x:2:2\n")
	common := Texts{"/etc/passwd": passwd, "/etc/group": []byte("left:x:1:\nused:x:2:\nwheel:x:9:left\n")}
	changed := Texts{"/etc/passwd": passwd, "/etc/group": []byte("left:x:1:\nused:x:2:\nwheel:x:9:left,used\n")}
	joined := Texts{"/etc/passwd": []byte("root:x:0:0\n"), "/etc/group": []byte("wheel:x:9:used\n")}
	got := fmt.Sprintf("%s", Complete(common, changed, joined))
	if want := "map[/etc/group:wheel:x:9:used\nused:x:2:\n /etc/passwd:root:x:0:0\nused:x:2:2\n]"; got != want {
		t.Errorf("got %q", got)
	}
}

func TestARemovedUserKeepsOnlyWhatItWasLeft(t *testing.T) {
	group := []byte("kept:x:8:moved\n")
	common := Texts{"/etc/passwd": []byte("moved:x:1:1\n"), "/etc/group": group}
	changed := Texts{"/etc/passwd": []byte{}, "/etc/group": group}
	got := fmt.Sprintf("%s", Complete(common, changed, Texts{"/etc/group": []byte("kept:x:8:moved\nown:x:9:moved\n")}))
	if want := "map[/etc/group:kept:x:8:moved\nown:x:9:\n]"; got != want {
		t.Errorf("got %q", got)
	}
}

func TestANumberThatNeitherPartSharesIsNewlyShared(t *testing.T) {
	const joined, apart, alone = "eve:x:1000:\nbob:x:1000:\n", "eve:x:1000:\nbob:x:1001:\n", "bob:x:1000:\n"
	if first, second := NewlyShared("/etc/group", []byte(joined), []byte(alone), []byte(apart)); first != "eve" || second != "bob" {
		t.Errorf("got %q and %q", first, second)
	}
	if first, _ := NewlyShared("/etc/group", []byte(joined), []byte(alone), []byte(joined)); first != "" {
		t.Errorf("%s was meant to share its number", first)
	}
}

func TestARenamedGroupBringsNoMemberBack(t *testing.T) {
	passwd := []byte("al:x:1:1\nbob:x:2:2\n")
	changed := Texts{"/etc/passwd": passwd, "/etc/group": []byte("devs:x:9:al,bob,root\n")}
	common, own := FollowRenames(
		Texts{"/etc/passwd": passwd, "/etc/group": []byte("dev:x:9:al,bob\n")},
		changed,
		Texts{"/etc/passwd": []byte("al:x:1:1\n"), "/etc/group": []byte("dev:x:9:al\n")})
	own["/etc/group"] = Join("/etc/group", common["/etc/group"], changed["/etc/group"], own["/etc/group"])
	if got := string(own["/etc/group"]); got != "devs:x:9:al,root\n" {
		t.Errorf("got %q", got)
	}
	if completed := Complete(common, changed, own); len(completed) > 0 {
		t.Errorf("got %s", completed)
	}
}
