package object

import (
	"fmt"
	"slices"
)

// StepKind says what a Step does. The methods of Op describe each kind.
type StepKind uint8

// The numbers are part of the wire format: reads start at 1, guards at 32 and changes at 64.
const (
	StepStat StepKind = iota + 1
	StepRead
	StepExtents
	StepGetKey
	StepListKeys
	endOfReads
)

// The guards.
const (
	StepIfExists StepKind = iota + 32
	StepIfAbsent
	StepIfVersion
	StepIfKeyExists
	StepIfKeyAbsent
	StepIfKeyEquals
	StepIfKeyAtMost
	StepIfNoKeys
	endOfGuards
)

// The changes.
const (
	StepCreate StepKind = iota + 64
	StepWrite
	StepAppend
	StepTruncate
	StepZero
	StepDelete
	StepSetKey
	StepRaiseKey
	StepDeleteKey
	StepClearKeys
	StepRollback
	StepRollbackData
	endOfChanges
)

// IsRead reports whether the step returns something about the object.
func (k StepKind) IsRead() bool { return k >= StepStat && k < endOfReads }

// IsGuard reports whether the step is a condition.
func (k StepKind) IsGuard() bool { return k >= StepIfExists && k < endOfGuards }

// IsChange reports whether the step changes the object.
func (k StepKind) IsChange() bool { return k >= StepCreate && k < endOfChanges }

// IsRollback reports whether the step takes the object, or its data, back to a snapshot.
func (k StepKind) IsRollback() bool { return k == StepRollback || k == StepRollbackData }

// Step is one step of an operation as it travels. The data of writes and appends goes beside the steps,
// joined in their order.
type Step struct {
	Kind    StepKind `msgpack:"t"`
	Offset  int64    `msgpack:"o"`
	Length  int64    `msgpack:"l"`
	Space   Space    `msgpack:"s"`
	Key     string   `msgpack:"k"`
	Value   []byte   `msgpack:"v"`
	Version *Version `msgpack:"r"`
	// Snap is the snapshot of a rollback.
	Snap uint64 `msgpack:"p"`
}

// Changes reports whether any of the steps changes the object.
func Changes(steps []Step) bool { return len(steps) > 0 && steps[len(steps)-1].Kind.IsChange() }

// Check reports whether steps that come with so many bytes of data make a valid operation.
func Check(steps []Step, data int) error {
	if len(steps) == 0 {
		return fmt.Errorf("%w: it has no steps", ErrInvalid)
	}
	if len(steps) > MaxSteps {
		return fmt.Errorf("%w: an operation has at most %d steps", ErrTooLarge, MaxSteps)
	}
	var written, read, keyBytes int64
	for index, step := range steps {
		if err := step.check(); err != nil {
			return err
		}
		if index > 0 && steps[index-1].Kind.IsChange() && !step.Kind.IsChange() {
			return fmt.Errorf("%w: reads and guards come before the first change", ErrInvalid)
		}
		if index >= MaxKeptSteps && (step.Kind.IsRead() || step.Kind == StepAppend) && Changes(steps) {
			return fmt.Errorf("%w: an operation that changes an object reads and appends in its first %d steps only", ErrTooLarge, MaxKeptSteps)
		}
		switch step.Kind {
		case StepWrite, StepAppend:
			written += step.Length
		case StepRead:
			read += step.Length
		}
		keyBytes += int64(len(step.Key) + len(step.Value))
	}
	switch {
	case !rollbackStandsAlone(steps):
		return fmt.Errorf("%w: a rollback is the first change, and only SetKey and DeleteKey may follow it", ErrInvalid)
	case written > MaxData || read > MaxData:
		return fmt.Errorf("%w: an operation writes or reads at most %d bytes", ErrTooLarge, MaxData)
	case keyBytes > MaxKeyBytes:
		return fmt.Errorf("%w: an operation carries at most %d bytes of keys and values", ErrTooLarge, MaxKeyBytes)
	case read > MaxKeptResult && Changes(steps):
		return fmt.Errorf("%w: an operation that changes an object reads at most %d bytes", ErrTooLarge, MaxKeptResult)
	case written != int64(data):
		return fmt.Errorf("%w: its steps write %d bytes, but %d came with it", ErrInvalid, written, data)
	}
	return nil
}

func rollbackStandsAlone(steps []Step) bool {
	first := slices.IndexFunc(steps, func(step Step) bool { return step.Kind.IsChange() })
	return first < 0 || !slices.ContainsFunc(steps[first+1:], func(step Step) bool {
		return step.Kind.IsRollback() || (steps[first].Kind.IsRollback() && step.Kind != StepSetKey && step.Kind != StepDeleteKey)
	})
}

func (s *Step) check() error {
	switch {
	case !s.Kind.IsRead() && !s.Kind.IsGuard() && !s.Kind.IsChange():
		return fmt.Errorf("%w: step kind %d is unknown", ErrInvalid, s.Kind)
	case s.Space > Omap:
		return fmt.Errorf("%w: key space %d is unknown", ErrInvalid, s.Space)
	case s.Kind == StepIfVersion && s.Version == nil:
		return fmt.Errorf("%w: a version guard has no version", ErrInvalid)
	case s.Kind.IsRollback() && s.Snap == 0:
		return fmt.Errorf("%w: a rollback names no snapshot", ErrInvalid)
	case s.Offset < 0 || s.Length < 0:
		return fmt.Errorf("%w: an offset or length is negative", ErrInvalid)
	case s.Offset > MaxSize || s.Length > MaxSize-s.Offset:
		return fmt.Errorf("%w: an object holds at most %d bytes", ErrTooLarge, MaxSize)
	case len(s.Key) > MaxKeyLength && s.Kind != StepListKeys, len(s.Key) > MaxKeyLength+1:
		return fmt.Errorf("%w: a key has at most %d bytes", ErrTooLarge, MaxKeyLength)
	case len(s.Value) > MaxValueLength:
		return fmt.Errorf("%w: a value has at most %d bytes", ErrTooLarge, MaxValueLength)
	}
	return nil
}
