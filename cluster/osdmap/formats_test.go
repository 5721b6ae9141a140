package osdmap

import (
	"errors"
	"testing"

	"shoal/cluster/codec"
)

func TestAMapWhoseFieldsDoNotFitIsNewerOnlyIfItSaysSo(t *testing.T) {
	for _, version := range []int{format, format + 1} {
		_, err := Decode(must[[]byte](t)(codec.Marshal(map[string]any{"format": version, "causes": 7})))
		if err == nil || errors.Is(err, ErrNewerFormat) != (version > format) {
			t.Errorf("format %d gave %v", version, err)
		}
	}
}
