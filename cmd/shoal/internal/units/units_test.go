package units

import (
	"testing"
	"time"
)

func TestSizes(t *testing.T) {
	for text, want := range map[string]Size{"0": 0, "4096": 4096, "4k": 4096, "1.5G": 3 << 29, "2GiB": 2 << 30, "2 gb": 2 << 30, "7B": 7, "1T": 1 << 40} {
		var size Size
		if err := size.Set(text); err != nil || size != want {
			t.Errorf("%q reads as %d (%v), want %d", text, size, err, want)
		}
	}
	for _, text := range []string{"", "G", "-1", "1.5", "1e9", "1,5G", "4x", "9000P", "NaN"} {
		if size := new(Size); size.Set(text) == nil {
			t.Errorf("%q reads as %d", text, *size)
		}
	}
}

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{"0": 0, "90": 90 * time.Second, "90s": 90 * time.Second, "5m": 5 * time.Minute, "0.5": time.Second / 2} {
		var duration Duration
		if err := duration.Set(text); err != nil || time.Duration(duration) != want {
			t.Errorf("%q reads as %s (%v), want %s", text, duration, err, want)
		}
	}
	for _, text := range []string{"", "soon", "-1", "-1s", "99999999999999"} {
		if duration := new(Duration); duration.Set(text) == nil {
			t.Errorf("%q reads as %s", text, duration)
		}
	}
}
