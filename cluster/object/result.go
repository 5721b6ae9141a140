package object

import (
	"fmt"

	"shoal/cluster/buffer"
)

// Code is the reason that an operation failed. Test for one with errors.Is. Unless a code says
// otherwise, the operation changed nothing.
type Code uint8

// The numbers are part of the stored and wire formats.
const (
	ErrNotFound Code = iota + 1
	ErrExists
	ErrGuard
	ErrInvalid
	ErrTooLarge
	// ErrIO means that the stored bytes are damaged or could not be read.
	ErrIO
	ErrNoPool
	ErrDenied
	// ErrUncertain means that a change was resent so late that its PG no longer knows whether it
	// happened. It happened once or not at all.
	ErrUncertain
	// ErrNoSpace means that a disk which holds the object is full, and ErrQuota that its pool is at its quota.
	ErrNoSpace
	ErrQuota
	// ErrFenced means that the operation's session has ended, or that its client is blocklisted.
	ErrFenced
	// ErrNoSnapshot means that the snapshot to read or to roll back to has been removed, or was never made.
	ErrNoSnapshot
)

var codeTexts = map[Code]string{
	ErrNotFound:   "no such object",
	ErrExists:     "the object already exists",
	ErrGuard:      "a guard did not hold",
	ErrInvalid:    "invalid operation",
	ErrTooLarge:   "too large",
	ErrIO:         "the object cannot be read",
	ErrNoPool:     "no such pool",
	ErrDenied:     "permission denied",
	ErrUncertain:  "the change may or may not have happened",
	ErrNoSpace:    "no space is left",
	ErrQuota:      "the pool is at its quota",
	ErrFenced:     "the client is blocklisted",
	ErrNoSnapshot: "no such snapshot",
}

func (c Code) Error() string {
	if text, known := codeTexts[c]; known {
		return text
	}
	return fmt.Sprintf("object error %d", uint8(c))
}

// Result is the outcome of an operation.
type Result struct {
	// Code is zero on success. Otherwise Failed is the index of the step at fault, and the key reads
	// before it have their outputs.
	Code   Code   `msgpack:"c"`
	Failed int    `msgpack:"f"`
	Detail string `msgpack:"d"`

	// Version, Size and Modified describe the object afterwards. Version is zero if it is absent.
	// Modified is the writer's clock, in Unix nanoseconds.
	Version  Version `msgpack:"v"`
	Size     int64   `msgpack:"s"`
	Modified int64   `msgpack:"m"`

	// Outputs may be shorter than the steps; use Output.
	Outputs []Output `msgpack:"o"`
	// Payload holds the Data of all reads, joined in their order, when the operation changed nothing.
	Payload *buffer.Buffer `msgpack:"-"`
}

// Output is what one step returned.
type Output struct {
	// Data is what a Read returned. It is valid until Result.Release.
	Data []byte `msgpack:"d"`
	// Length is the length of Data when that travels in the payload.
	Length int64   `msgpack:"l"`
	Offset int64   `msgpack:"o"`
	Ranges []Range `msgpack:"r"`
	Found  bool    `msgpack:"f"`
	Value  []byte  `msgpack:"v"`
	Pairs  []Pair  `msgpack:"p"`
	More   bool    `msgpack:"m"`
}

// Output returns the output of the step with an index.
func (r *Result) Output(step int) Output {
	if r == nil || step >= len(r.Outputs) {
		return Output{}
	}
	return r.Outputs[step]
}

// Err returns the failure as an error, or nil.
func (r *Result) Err() error {
	switch {
	case r.Code == 0:
		return nil
	case r.Detail != "":
		return fmt.Errorf("%w: %s", r.Code, r.Detail)
	}
	return r.Code
}

// Release returns the memory of the data read to its pool. It is optional, and safe on nil.
func (r *Result) Release() {
	if r != nil {
		r.Payload.Release()
		r.Payload = nil
	}
}
