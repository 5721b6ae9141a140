package sim

import (
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/wire"
)

// expectWriteWaits sends a write that must have no answer for a while, and must succeed once release has run.
func (s *script) expectWriteWaits(while time.Duration, release func()) {
	s.t.Helper()
	var result *object.Result
	s.client.do("text", writing("new")(), func(answer *object.Result) { result = answer })
	if s.run(while); result != nil {
		s.t.Fatalf("the write was answered: %v\n%s", result.Err(), &s.text)
	}
	release()
	s.until("the answer", func() bool { return result != nil })
	s.expect("text", "new")
}

func TestAWriteWaitsForTheSyncOfEveryMember(t *testing.T) {
	const stall = time.Second
	for member := range 3 {
		s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 4})
		s.do("text", writing("old")())
		s.acting()[member].slowDisk = s.now + stall
		s.expectWriteWaits(stall-time.Millisecond, func() {})
	}
}

func TestAWriteWaitsBelowMinSize(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 4})
	all := s.acting()
	s.kill(all[1], all[2])
	s.state(wire.Peered | wire.Undersized | wire.Degraded)
	s.expectWriteWaits(10*time.Second, all[2].start)
}
