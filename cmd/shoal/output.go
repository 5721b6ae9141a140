package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
)

// format is the value of --format.
type format string

func (f *format) Set(text string) error {
	switch text {
	case "plain", "json":
		*f = format(text)
	case "json-pretty":
		*f = "json"
	default:
		return errors.New("choose plain or json")
	}
	return nil
}

func (f format) String() string { return string(f) }
func (format) Type() string     { return "FORMAT" }

// fields is a JSON object.
type fields = map[string]any

// report writes a result: the value as JSON, or else whatever plain writes.
func (a *app) report(value any, plain func()) error {
	if a.format == "json" {
		return display.JSON(a.out, value)
	}
	plain()
	return nil
}

// line writes a line of a plain report.
func (a *app) line(format string, args ...any) {
	fmt.Fprintln(a.out, display.Message(fmt.Sprintf(format, args...)))
}

// changed reports a change to the map, with an epoch in which it holds.
func (a *app) changed(epoch osdmap.Epoch, format string, args ...any) error {
	message := fmt.Sprintf(format, args...)
	return a.report(fields{"epoch": epoch, "message": message}, func() { a.line("%s (epoch %d)", message, epoch) })
}

// conclude passes on the notes and failures in the supervisor's reply.
func conclude(reply node.Reply, err error) error {
	for _, text := range reply.Notes {
		note("%s", text)
	}
	return errors.Join(err, reply.Err())
}

// osdList spells a set of OSDs as Ceph does: [3,1,2].
func osdList[ID ~int32](ids []ID) string {
	texts := make([]string, len(ids))
	for index, id := range ids {
		texts[index] = strconv.Itoa(int(id))
	}
	return "[" + strings.Join(texts, ",") + "]"
}

// either picks the first of two values if a condition holds.
func either[T any](condition bool, yes, no T) T {
	if condition {
		return yes
	}
	return no
}

// orEmpty makes JSON show a list with no items as [], not null.
func orEmpty[T any](items []T) []T {
	if items == nil {
		return []T{}
	}
	return items
}

func isTerminal(file *os.File) bool {
	_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
	return err == nil
}

// destructive gives a command the flag that answers confirm.
func (a *app) destructive(command *cobra.Command) *cobra.Command {
	command.Flags().BoolVarP(&a.yes, "yes", "y", false, "do not ask before destroying data")
	command.Flags().BoolVar(&a.yes, "yes-i-really-mean-it", false, "Ceph's spelling of --yes")
	command.Flags().Lookup("yes-i-really-mean-it").Hidden = true
	return command
}

// confirm asks before data is destroyed. With nobody to ask, the answer is no.
func (a *app) confirm(format string, args ...any) error {
	if a.yes {
		return nil
	}
	warning := display.Message(fmt.Sprintf(format, args...))
	if !isTerminal(os.Stdin) {
		return fmt.Errorf("%s: pass --yes to go ahead", warning)
	}
	fmt.Fprintf(os.Stderr, "Warning: %s. Go ahead? [y/N] ", warning)
	answer, _ := bufio.NewReader(os.Stdin).ReadString('\n')
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer != "y" && answer != "yes" {
		return errors.New("nothing was changed")
	}
	return nil
}

// confirmOnTerminal is for commands whose arguments spell out exactly what goes, as those of rm do. It asks
// a person, and lets a script through.
func (a *app) confirmOnTerminal(format string, args ...any) error {
	if !isTerminal(os.Stdin) {
		return nil
	}
	return a.confirm(format, args...)
}

// withBytes adds text that need not be UTF-8 to a JSON object. JSON would show two such texts alike, so
// the exact bytes are then added as well, under KEY_base64.
func withBytes(value fields, key, text string) fields {
	value[key] = text
	if !utf8.ValidString(text) {
		value[key+"_base64"] = []byte(text)
	}
	return value
}
