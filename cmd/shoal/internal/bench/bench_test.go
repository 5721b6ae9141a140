package bench

import (
	"context"
	"testing"
	"time"
)

func TestALoadWhoseTimeIsOverStillMeasuresAnOperation(t *testing.T) {
	over := make(chan struct{})
	close(over)
	load := Load{InFlight: 1, Stop: over, Meter: new(Meter)}
	started, err := load.run(t.Context(), 10, func(context.Context, int64) (time.Duration, error) { return time.Millisecond, nil })
	if err != nil || started != 1 || load.Meter.Count() != 1 {
		t.Errorf("%d operations started and %d were counted (%v)", started, load.Meter.Count(), err)
	}
}
