package crush

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
)

// ParseError says where and why a map's text was refused.
type ParseError struct {
	Line  int // The first line is 1.
	Cause string
}

func (e *ParseError) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Cause) }

const byteOrderMark = '\ufeff'

// decode turns the ways that editors save text into UTF-8 with LF line ends.
func decode(text []byte) string {
	var order binary.ByteOrder
	switch {
	case bytes.HasPrefix(text, []byte{0xff, 0xfe}):
		order = binary.LittleEndian
	case bytes.HasPrefix(text, []byte{0xfe, 0xff}):
		order = binary.BigEndian
	}
	if order != nil && len(text)%2 == 0 {
		units := make([]uint16, len(text)/2)
		for i := range units {
			units[i] = order.Uint16(text[2*i:])
		}
		text = []byte(string(utf16.Decode(units)))
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text))
}

// scanner splits text into words and braces; line ends count as spaces. Its
// first error sticks and ends the input, so callers check once, at the end.
type scanner struct {
	rest     string
	next     string // The word to be read next; empty at the end.
	nextLine int
	line     int // Where the last word read was.
	err      *ParseError
}

func newScanner(text string) scanner {
	s := scanner{rest: text, nextLine: 1, line: 1}
	s.advance()
	return s
}

func isBlank(c rune) bool { return unicode.IsSpace(c) || c == byteOrderMark }

func (s *scanner) advance() {
	for {
		trimmed := strings.TrimLeftFunc(s.rest, isBlank)
		s.nextLine += strings.Count(s.rest[:len(s.rest)-len(trimmed)], "\n")
		s.rest = trimmed
		if !strings.HasPrefix(s.rest, "#") {
			break
		}
		_, s.rest, _ = strings.Cut(s.rest, "\n")
		s.nextLine++
	}
	end := strings.IndexFunc(s.rest, func(c rune) bool { return isBlank(c) || c == '#' || c == '{' || c == '}' })
	if end < 0 {
		end = len(s.rest)
	} else if end == 0 {
		end = 1 // A brace.
	}
	s.next, s.rest = s.rest[:end], s.rest[end:]
}

func (s *scanner) fail(format string, arguments ...any) { s.failAt(s.line, format, arguments...) }

func (s *scanner) failAt(line int, format string, arguments ...any) {
	if s.err == nil {
		s.err = &ParseError{Line: line, Cause: fmt.Sprintf(format, arguments...)}
	}
	s.next, s.rest = "", ""
}

// word reads the next word; what describes it for an error.
func (s *scanner) word(what string) string {
	word := s.next
	if word == "" {
		s.fail("the text ends where %s was expected", what)
		return ""
	}
	s.line = s.nextLine
	s.advance()
	if len(word) > maxNameBytes {
		s.fail("a word of %d bytes is over the limit of %d", len(word), maxNameBytes)
	}
	return word
}

// accept reads the next word if it is the given one.
func (s *scanner) accept(word string) bool {
	return s.next == word && s.word(word) == word
}

// oneOf reads a word that must be among the choices.
func (s *scanner) oneOf(choices ...string) string {
	for _, choice := range choices {
		if s.accept(choice) {
			return choice
		}
	}
	expected := `"` + strings.Join(choices, `" or "`) + `"`
	s.fail("expected %s, found %q", expected, s.word(expected))
	return ""
}

func (s *scanner) name(what string) string {
	name := s.word(what)
	if err := checkName(name); err != nil {
		s.fail("expected %s: %v", what, err)
	}
	// A copy, so that the map does not keep the whole input alive.
	return strings.Clone(name)
}

func (s *scanner) integer(what string, low, high int) int {
	word := s.word(what)
	value, err := strconv.Atoi(word)
	if err != nil || value < low || value > high {
		s.fail("%s must be a whole number from %d to %d, not %q", what, low, high, word)
		return low
	}
	return value
}
