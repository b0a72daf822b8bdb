// Package textfile reads and writes the files that users handle. Call [Read]
// for clean UTF-8 however the file was saved, [Unmarshal] to decode JSON or
// YAML strictly, and [Write] or [Create] to store a private file.
package textfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"unicode/utf16"
	"unicode/utf8"
)

// MaxSize is the size of the largest file that is read.
const MaxSize = 64 << 20

const byteOrderMark = "\uFEFF"

var errTooLarge = fmt.Errorf("larger than the limit of %d MiB", MaxSize>>20)

// Read returns a file's text as [Clean] does. Its errors name the file.
func Read(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if info, err := f.Stat(); err == nil && info.Size() > MaxSize {
		return nil, fmt.Errorf("%s: %w", path, errTooLarge)
	}
	// A pipe has no size to check.
	raw, err := io.ReadAll(io.LimitReader(f, MaxSize+1))
	if err != nil {
		return nil, err
	}
	text, err := Clean(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// Clean turns UTF-8, UTF-16 or UTF-32 into UTF-8 with LF line ends and no
// byte-order mark. It refuses legacy code pages, which could only be guessed.
func Clean(raw []byte) ([]byte, error) {
	if len(raw) > MaxSize {
		return nil, errTooLarge
	}
	text := raw
	if width, order := detectEncoding(raw); width > 1 {
		var whole bool
		if text, whole = decodeWide(raw, width, order); !whole {
			return nil, fmt.Errorf("line %d: damaged UTF-%d text; save the file as UTF-8",
				lineAt(unixLines(text), len(text)), width*8)
		}
	}
	text = bytes.TrimLeft(unixLines(text), byteOrderMark)
	// Joining files leaves their marks at the starts of lines.
	text = bytes.ReplaceAll(text, []byte("\n"+byteOrderMark), []byte("\n"))
	// DOS tools end a file with Ctrl-Z.
	text = bytes.TrimSuffix(text, []byte("\x1a"))
	for i := 0; i < len(text); {
		r, size := utf8.DecodeRune(text[i:])
		if r == 0 {
			return nil, fmt.Errorf("line %d: a zero byte, so this is not a text file", lineAt(text, i))
		}
		if r == utf8.RuneError && size == 1 {
			return nil, fmt.Errorf("line %d: byte 0x%02X is not UTF-8; save the file as UTF-8", lineAt(text, i), text[i])
		}
		i += size
	}
	return text, nil
}

// detectEncoding returns the width of a code unit. Without a mark it goes by
// where the zero bytes fall, since every format read here is mostly ASCII.
func detectEncoding(raw []byte) (width int, order binary.ByteOrder) {
	switch head := string(raw[:min(len(raw), 4)]); {
	case head == "\xff\xfe\x00\x00":
		return 4, binary.LittleEndian
	case head == "\x00\x00\xfe\xff":
		return 4, binary.BigEndian
	case len(head) >= 2 && head[:2] == "\xff\xfe":
		return 2, binary.LittleEndian
	case len(head) >= 2 && head[:2] == "\xfe\xff":
		return 2, binary.BigEndian
	}
	sample := raw[:min(len(raw), 4096)]
	var zeros [4]int
	for i, b := range sample {
		if b == 0 {
			zeros[i%4]++
		}
	}
	mostlyZero := func(i int) bool { return zeros[i]*8 > len(sample) }
	switch [4]bool{mostlyZero(0), mostlyZero(1), mostlyZero(2), mostlyZero(3)} {
	case [4]bool{false, true, true, true}:
		return 4, binary.LittleEndian
	case [4]bool{true, true, true, false}:
		return 4, binary.BigEndian
	case [4]bool{false, true, false, true}:
		return 2, binary.LittleEndian
	case [4]bool{true, false, true, false}:
		return 2, binary.BigEndian
	}
	return 1, nil
}

// decodeWide stops at the first damage, where x/text would silently put U+FFFD.
func decodeWide(raw []byte, width int, order binary.ByteOrder) (text []byte, whole bool) {
	text = make([]byte, 0, len(raw)/width)
	for ; len(raw) >= width; raw = raw[width:] {
		r := rune(order.Uint16(raw))
		if width == 4 {
			r = rune(order.Uint32(raw))
		} else if utf16.IsSurrogate(r) && len(raw) >= 4 {
			raw = raw[2:]
			if r = utf16.DecodeRune(r, rune(order.Uint16(raw))); r == utf8.RuneError {
				return text, false
			}
		}
		if !utf8.ValidRune(r) {
			return text, false
		}
		text = utf8.AppendRune(text, r)
	}
	return text, len(raw) == 0
}

func unixLines(text []byte) []byte {
	// A file converted to CRLF twice has CR CR LF.
	for _, end := range []string{"\r\r\n", "\r\n", "\r"} {
		if bytes.Contains(text, []byte(end)) {
			text = bytes.ReplaceAll(text, []byte(end), []byte("\n"))
		}
	}
	return text
}

func lineAt(text []byte, offset int) int {
	return 1 + bytes.Count(text[:min(offset, len(text))], []byte("\n"))
}
