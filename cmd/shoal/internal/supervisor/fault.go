package supervisor

import (
	"errors"
	"time"
)

// Fault is a failure whose kind is known, and which says when another attempt is worth making.
type Fault struct {
	// Kind is one word, for programs.
	Kind string `json:"kind"`
	Text string `json:"text"`
	// Retry, unless zero, is the longest pause before the next attempt.
	Retry time.Duration `json:"retry"`
	// Final says that no attempt is to be made until Start.
	Final bool `json:"final"`
}

func (f *Fault) Error() string { return f.Text }

// faultOf returns the zero Fault for an error that is none.
func faultOf(err error) Fault {
	if fault, ok := errors.AsType[*Fault](err); ok {
		return *fault
	}
	return Fault{}
}

// Failure returns the event with which a process reports the error that ends it.
func Failure(err error) Event {
	fault := faultOf(err)
	fault.Text = err.Error()
	return Event{Fault: &fault}
}
