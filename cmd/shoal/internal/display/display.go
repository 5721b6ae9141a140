// Package display writes text that users chose so that it cannot drive a terminal, forge a line or be
// taken for another name. It also draws the progress of long work.
package display

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Name returns a name as it is when that is unambiguous, and otherwise in quotes with Go's escapes.
// Different names give different results.
func Name(name string) string {
	if name == "" || name[0] == '"' || name != strings.TrimSpace(name) || !utf8.ValidString(name) ||
		strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(name)
	}
	return name
}

// Word returns text as one word of a shell command that the user can paste.
func Word(text string) string {
	special := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/._-+:@,", r)
	}
	if text != "" && !strings.ContainsFunc(text, special) {
		return text
	}
	if Name(text) == text {
		return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
	}
	var escaped strings.Builder
	for _, b := range []byte(text) {
		if b < ' ' || b > '~' || b == '\'' || b == '\\' {
			fmt.Fprintf(&escaped, `\x%02x`, b)
		} else {
			escaped.WriteByte(b)
		}
	}
	return "$'" + escaped.String() + "'"
}

// Message escapes whatever a terminal would act on in a message, apart from its line breaks and tabs.
func Message(text string) string {
	var safe strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r == '\n' || r == '\t' || (unicode.IsPrint(r) && (r != utf8.RuneError || size > 1)) {
			safe.WriteRune(r)
		} else {
			safe.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return safe.String()
}

// JSON writes a value as indented JSON in which every unprintable character is escaped.
func JSON(out io.Writer, value any) error {
	var encoded, safe bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	if err := encoder.Encode(value); err != nil {
		return err
	}
	// The encoder leaves DEL, the C1 controls and the direction marks raw. They occur only inside strings.
	for _, r := range encoded.String() {
		if r == '\n' || unicode.IsPrint(r) {
			safe.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&safe, `\u%04x`, unit)
		}
	}
	_, err := out.Write(safe.Bytes())
	return err
}

// Table lines up rows in columns.
type Table struct{ writer *tabwriter.Writer }

// NewTable starts a table with a row of headings.
func NewTable(out io.Writer, headings ...any) Table {
	table := Table{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
	table.Row(headings...)
	return table
}

// Row adds a row. Cells that hold users' names must have passed through Name.
func (t Table) Row(cells ...any) {
	texts := make([]string, len(cells))
	for index, cell := range cells {
		texts[index] = fmt.Sprint(cell)
	}
	fmt.Fprintln(t.writer, strings.Join(texts, "\t"))
}

// End writes the table out. A failure shows on the underlying writer.
func (t Table) End() { _ = t.writer.Flush() }
