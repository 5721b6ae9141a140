package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestManualHasEveryCommandAndOnlyItsOwnMarkup(t *testing.T) {
	root := new(app).rootCommand()
	root.Long = ".so /etc/passwd\n'br \\fB"
	var page strings.Builder
	writeManual(&page, root)
	var check func(*cobra.Command)
	check = func(parent *cobra.Command) {
		for _, command := range parent.Commands() {
			if listed := strings.Contains(page.String(), ".SS "+roff(command.CommandPath())); listed != command.IsAvailableCommand() {
				t.Errorf("%q is listed: %t", command.CommandPath(), listed)
			} else if listed {
				check(command)
			}
		}
	}
	check(root)
	if want := "\n\\&.so /etc/passwd\n\\&\\(aqbr \\efB\n"; !strings.Contains(page.String(), want) {
		t.Errorf("the description is not escaped as %q", want)
	}
}
