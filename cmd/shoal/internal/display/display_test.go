package display

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

var awkward = []string{"", "plain", "two words", " edge", "é%ü", "a\nb", `"a\nb"`, "\x1b[2J", "\u009b2J", "\u202egpj.exe", "\xff", "\xfe", "\ufffd", "it's $HOME", "\x7f\U000e0001"}

func isSafe(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) })
}

func TestNamesAreSafeAndCanBeReadBack(t *testing.T) {
	for _, name := range awkward {
		shown := Name(name)
		read := shown
		if shown[0] == '"' {
			read, _ = strconv.Unquote(shown)
		}
		if read != name || !isSafe(shown) || strings.Contains(shown, "\n") || !isSafe(Message(name)) {
			t.Errorf("%q is shown as %q, and in a message as %q", name, shown, Message(name))
		}
	}
}

func TestAShellReadsAWordBack(t *testing.T) {
	for _, name := range awkward {
		read, err := exec.Command("bash", "-c", "printf %s "+Word(name)).Output()
		if err != nil || string(read) != name || !isSafe(Word(name)) {
			t.Errorf("%q is written %s and read as %q (%v)", name, Word(name), read, err)
		}
	}
}

func TestJSONIsSafeAndKeepsText(t *testing.T) {
	for _, name := range awkward {
		var out bytes.Buffer
		var read string
		if err := JSON(&out, name); err != nil {
			t.Fatal(err)
		}
		if err := json.Unmarshal(out.Bytes(), &read); err != nil || !isSafe(out.String()) || (utf8.ValidString(name) && read != name) {
			t.Errorf("%q is encoded as %q (%v)", name, out.String(), err)
		}
	}
}
