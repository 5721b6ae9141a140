package reserve

import (
	"testing"
	"time"
)

func TestSlotsGoByPriorityAndThenByAge(t *testing.T) {
	var slots Slots[string]
	grant := func(want string) {
		t.Helper()
		if got, _ := slots.Grant(1); got != want {
			t.Fatalf("granted %q, not %q", got, want)
		}
	}
	slots.Request("first", 1)
	grant("first")
	slots.Request("second", 1)
	if key, found := slots.Preempt(); found {
		t.Fatalf("%q must yield to an equal", key)
	}
	slots.Request("third", 1)
	slots.Request("urgent", 2)
	grant("")
	if key, _ := slots.Preempt(); key != "first" {
		t.Fatalf("%q must yield", key)
	}
	if _, again := slots.Preempt(); again {
		t.Fatal("the holder was asked twice")
	}
	for _, turn := range [][2]string{{"first", "urgent"}, {"urgent", "second"}, {"second", "third"}, {"third", ""}} {
		slots.Release(turn[0])
		grant(turn[1])
	}
	if !slots.Idle() {
		t.Error("a claim is left")
	}
}

// share returns how much of ten seconds goes to transfers, beside clients with some latency or with none.
func share(latency time.Duration) float64 {
	const step, length, total = time.Millisecond, 10 * time.Millisecond, 10 * time.Second
	var pacer Pacer
	now := time.Second
	for range 500 {
		pacer.NoteLatency(now, time.Millisecond)
	}
	var working time.Duration
	for end := now + total; now < end; now += step {
		if latency > 0 {
			pacer.NoteClient(now)
			pacer.NoteLatency(now, latency)
		}
		if pacer.Open(now) {
			pacer.Start(Weight(4 << 20))
			pacer.Finish(Weight(4<<20), now, now+length)
			now, working = now+length-step, working+length
		}
	}
	return float64(working) / float64(total)
}

func TestThePacerYieldsAsLatencyRises(t *testing.T) {
	idle, unharmed, slowed := share(0), share(time.Millisecond), share(3*time.Millisecond)
	if idle < 0.99 || unharmed > 0.5 || slowed > unharmed/2 || slowed == 0 {
		t.Errorf("transfers took %.2f of the time when idle, %.2f beside unharmed clients and %.2f beside slowed ones", idle, unharmed, slowed)
	}
}
