package osdmap

import (
	"fmt"
	"slices"
)

const (
	// maxCauses bounds the explanations kept with one epoch.
	maxCauses = 64
	// maxRoutine is how many of peering's requests of one kind are spelled out, rather than counted.
	maxRoutine = 4
)

// causes explains an epoch. Peering's requests come in hundreds, and are kept apart so that they cannot
// crowd out what set them off.
type causes struct {
	notes          []string
	upThrus, temps []string
	by             string
}

// Changed reports whether the draft differs from the map that it started from.
func (d *Draft) Changed() bool { return len(d.notes)+len(d.upThrus)+len(d.temps) > 0 }

// By names who asked for the changes that follow. Nobody is named after By("").
func (d *Draft) By(who string) { d.by = who }

func (c *causes) note(format string, args ...any) {
	cause := fmt.Sprintf(format, args...)
	if c.by != "" {
		cause += " (by " + c.by + ")"
	}
	if len(c.notes) < maxCauses {
		c.notes = append(c.notes, cause)
	} else {
		c.notes[maxCauses-1] = "and more"
	}
}

func (c *causes) all() []string {
	brief := func(notes []string, summary string) []string {
		if len(notes) > maxRoutine {
			return []string{fmt.Sprintf(summary, len(notes))}
		}
		return notes
	}
	return slices.Concat(c.notes, brief(c.upThrus, "up_thru raised %d times"), brief(c.temps, "%d PGs changed their temporary acting sets"))
}
