package pg

import (
	"errors"
	"fmt"
	"slices"

	"shoal/cluster/object"
	"shoal/pg/internal/spans"
)

var errMalformed = errors.New("the message is malformed")

// Check reports whether a message that came with so many bytes of payload has the shape that a Node relies
// on. OSDs are trusted to follow the protocol; this only keeps a garbled message from ending its receiver.
func (m *Message) Check(payloadBytes int) error {
	if m.Body == nil {
		return nil
	}
	if m.Dialect != dialect {
		return fmt.Errorf("the OSD runs another release of Shoal (dialect %d, not %d): restart every OSD with the newer one", m.Dialect, dialect)
	}
	var steps []object.Step
	sound := true
	switch b := m.Body; {
	case b.Replicate != nil:
		steps, sound = b.Replicate.Steps, b.Replicate.Entry != nil
	case b.Repair != nil && b.Repair.Push != nil:
		steps = b.Repair.Push.Steps
	case b.Repair != nil && b.Repair.Pulled != nil:
		steps = b.Repair.Pulled.Steps
	case b.Question != nil && b.Question.Fetch != nil:
		sound = b.Question.Fetch.sound()
	case b.Question != nil && b.Question.Columns != nil:
		sound = b.Question.Columns.Part.sound()
	case b.Question != nil && b.Question.Rewrite != nil:
		sound, steps = b.Question.Rewrite.sound(), b.Question.Rewrite.writes()
	case b.Question != nil && b.Question.Sample != nil:
		sound = b.Question.Sample.From.Offset >= 0
	case b.Response != nil:
		// Only the one who asked knows how much data to expect.
		return nil
	case b.Peering != nil && b.Peering.Log != nil:
		sound = !slices.Contains(b.Peering.Log.Entries, nil)
	case b.Peering != nil && b.Peering.Activate != nil:
		sound = !slices.Contains(b.Peering.Activate.Page.Entries, nil)
	}
	left := int64(payloadBytes)
	for _, step := range steps {
		if step.Kind == object.StepWrite {
			sound = sound && step.Length >= 0 && step.Length <= left
			left -= step.Length
		}
	}
	if !sound || left != 0 {
		return errMalformed
	}
	return nil
}

func (p *part) sound() bool {
	outside := func(r object.Range) bool { return r.Offset < 0 || r.Length < 0 || r.Length > object.MaxSize-r.Offset }
	return !slices.ContainsFunc(p.Ranges, outside) && spans.Total(p.Ranges) <= object.MaxData
}
