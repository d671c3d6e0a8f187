// Package textfile reads text as people really save it. A file with a byte-order mark, in UTF-16, or
// with Windows or old Mac line endings reads like the same text saved clean.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"unicode/utf16"
	"unicode/utf8"
)

// MaxSize is the size of the largest file that Read takes.
const MaxSize = 4 << 20

// Read returns the text of a file as UTF-8 with "\n" line endings. An error starts with the path.
func Read(path string) (string, error) {
	data, err := ReadBytes(path)
	if err != nil {
		return "", err
	}
	text, err := Decode(data)
	if err != nil {
		return "", fmt.Errorf("%s:%w", path, err)
	}
	return text, nil
}

// ReadBytes is Read for a file that need not be text.
func ReadBytes(path string) ([]byte, error) {
	data, err := readBounded(path)
	if pathErr := new(fs.PathError); errors.As(err, &pathErr) {
		err = pathErr.Err
	}
	if bytes.HasPrefix(data, []byte("version https://git-lfs.github.com/spec/")) {
		err = errors.New("it is a Git LFS pointer, and not the file itself; install git-lfs, and run `git lfs pull` in the checkout")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}

func readBounded(path string) ([]byte, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a FIFO with no writer must not hang
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, MaxSize+1))
	if len(data) > MaxSize {
		return nil, fmt.Errorf("the file is larger than the limit of %d MiB; split it", MaxSize>>20)
	}
	return data, err
}

var lineEndings = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\n\ufeff", "\n")

// Decode is Read for the bytes of a file. An error starts with a line's number.
func Decode(data []byte) (string, error) {
	text := string(data)
	switch {
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), len(data) > 1 && data[0] != 0 && data[1] == 0:
		text = fromUTF16(data, binary.LittleEndian)
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), len(data) > 1 && data[0] == 0 && data[1] != 0:
		text = fromUTF16(data, binary.BigEndian)
	}
	text = lineEndings.Replace(strings.TrimSuffix(strings.TrimLeft(text, "\ufeff"), "\x1a"))
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) || strings.Contains(line, "\x00") {
			return "", fmt.Errorf("%d: this is not text in UTF-8 or UTF-16; save the file as UTF-8", i+1)
		}
	}
	return text, nil
}

func fromUTF16(data []byte, order binary.ByteOrder) string {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	if len(data)%2 != 0 {
		units = append(units, 0) // half a character: have it refused
	}
	return string(utf16.Decode(units))
}

// Line is a line of a file, without the white space around it.
type Line struct {
	Number int
	Text   string
}

// Lines returns the lines that are not blank and do not start with one of the comment characters.
func Lines(text, commentStarts string) []Line {
	var lines []Line
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line != "" && !strings.ContainsAny(line[:1], commentStarts) {
			lines = append(lines, Line{i + 1, line})
		}
	}
	return lines
}
