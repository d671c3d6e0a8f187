package textfile

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func TestRefusesOtherEncodings(t *testing.T) {
	if _, err := Decode([]byte("a\ncaf\xe9\n")); err == nil || !strings.HasPrefix(err.Error(), "2: ") {
		t.Errorf("Latin-1 gave %v", err)
	}
}

// Clean text reads the same however it is saved.
func FuzzDecode(f *testing.F) {
	f.Add("name: é😀\n\nb\n")
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := Decode([]byte(text)); err == nil && (!utf8.ValidString(got) || strings.ContainsAny(got, "\r\x00")) {
			t.Fatalf("%q gave %q", text, got)
		}
		if !utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00\x1a\ufeff") {
			return
		}
		windows := strings.ReplaceAll("#"+text, "\n", "\r\n")
		forms := [][]byte{[]byte("\ufeff" + windows), []byte(strings.ReplaceAll("#"+text, "\n", "\r"))}
		for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
			for _, mark := range []string{"", "\ufeff"} {
				form, _ := binary.Append(nil, order, utf16.Encode([]rune(mark+windows)))
				forms = append(forms, form)
			}
		}
		for _, form := range forms {
			if got, err := Decode(form); got != "#"+text {
				t.Fatalf("%q gave %q: %v", form, got, err)
			}
		}
	})
}
