package wire

import (
	"errors"
	"reflect"
	"testing"

	"shoal/cluster/codec"
	"shoal/cluster/object"
)

func TestTooManyStepsAreRefusedWhileDecoding(t *testing.T) {
	for count, want := range map[int]error{object.MaxSteps: nil, object.MaxSteps + 1: object.ErrTooLarge} {
		sent := Request{Steps: make(Steps, count)}
		sent.Steps[1] = object.Step{Kind: object.StepIfVersion, Version: &object.Version{}}
		encoded, err := codec.Marshal(&sent)
		if err != nil {
			t.Fatal(err)
		}
		var received Request
		if err := codec.Unmarshal(encoded, &received); !errors.Is(err, want) || (err == nil && !reflect.DeepEqual(sent, received)) {
			t.Errorf("%d steps gave %v", count, err)
		}
	}
}
