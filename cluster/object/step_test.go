package object

import (
	"errors"
	"strings"
	"testing"
)

func TestOperationsAreCheckedAgainstTheirLimits(t *testing.T) {
	many, heavy := NewOp(), NewOp()
	for range MaxSteps + 1 {
		many.Stat()
	}
	for range MaxKeyBytes/MaxValueLength + 1 {
		heavy.SetKey(Omap, "k", make([]byte, MaxValueLength))
	}
	appends := NewOp()
	for range MaxKeptSteps + 1 {
		appends.Append(nil)
	}
	longest := strings.Repeat("k", MaxKeyLength)
	for name, c := range map[string]struct {
		op   *Op
		want error
	}{
		"largest write":         {NewOp().Write(MaxSize-MaxData, make([]byte, MaxData)), nil},
		"page after a long key": {NewOp().ListKeys(Omap, longest+"\x00", 10), nil},
		"read, guard, change":   {NewOp().Read(0, MaxKeptResult).IfExists().Append([]byte("x")), nil},
		"no steps":              {NewOp(), ErrInvalid},
		"read after a change":   {NewOp().Create().Stat(), ErrInvalid},
		"negative offset":       {NewOp().Read(-1, 1), ErrInvalid},
		"unknown space":         {NewOp().GetKey(2, "k"), ErrInvalid},
		"unknown kind":          {NewOp().add(Step{Kind: endOfGuards}), ErrInvalid},
		"write without data":    {NewOp().add(Step{Kind: StepWrite, Length: 1}), ErrInvalid},
		"past the end":          {NewOp().Write(MaxSize, []byte("x")), ErrTooLarge},
		"overflowing length":    {NewOp().Zero(1, 1<<63-1), ErrTooLarge},
		"too much data":         {NewOp().Write(0, make([]byte, MaxData+1)), ErrTooLarge},
		"too much kept":         {NewOp().Read(0, MaxKeptResult+1).Create(), ErrTooLarge},
		"long key":              {NewOp().DeleteKey(Omap, longest+"k"), ErrTooLarge},
		"long value":            {NewOp().SetKey(Omap, "k", make([]byte, MaxValueLength+1)), ErrTooLarge},
		"too many appends":      {appends, ErrTooLarge},
		"too many steps":        {many, ErrTooLarge},
		"too many key bytes":    {heavy, ErrTooLarge},
	} {
		var length int
		for _, data := range c.op.TakeData() {
			length += data.Len()
		}
		if err := Check(c.op.Steps(), length); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}
