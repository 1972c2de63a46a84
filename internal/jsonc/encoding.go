package jsonc

import (
	"bytes"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// decode returns a copy of data in UTF-8, with no byte-order mark and with
// every line ended by a line feed.
func decode(data []byte) ([]byte, error) {
	if wide := wideEncoding(data); wide != nil {
		var err error
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			return nil, err
		}
	}
	text := make([]byte, 0, len(data)+1)
	for len(data) > 0 {
		r, size := utf8.DecodeRune(data)
		switch {
		case r == utf8.RuneError && size == 1:
			// Byte by byte, since a file that two editors have saved can hold both encodings.
			r = charmap.Windows1252.DecodeByte(data[0])
		case r == '\r':
			r = '\n'
			if bytes.HasPrefix(data, []byte("\r\n")) {
				size++
			}
		}
		text, data = utf8.AppendRune(text, r), data[size:]
	}
	// The parser wants a line feed after a final comment.
	return append(bytes.TrimLeft(text, "\ufeff"), '\n'), nil
}

// wideEncoding recognizes UTF-16 and UTF-32 by their byte-order mark, or else by
// the zero bytes of the first character, which in JSON is always ASCII.
func wideEncoding(data []byte) encoding.Encoding {
	has := func(offset int, mark string) bool {
		return len(data) >= offset && bytes.HasPrefix(data[offset:], []byte(mark))
	}
	switch {
	case has(0, "\xff\xfe\x00\x00"), has(1, "\x00\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case has(0, "\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case has(0, "\xff\xfe"), has(1, "\x00"):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case has(0, "\xfe\xff"), has(0, "\x00"):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
