package crush

import (
	"runtime"
	"strings"
	"testing"
)

func TestLimitsAreCheckedBeforeAllocation(t *testing.T) {
	for name, text := range map[string]string{
		"text":      strings.Repeat("x ", MaxTextBytes/2+1),
		"device id": "device 2000000000 osd.0",
		"type id":   "type 2000000000 host",
		"position":  "device 0 osd.0 type 0 osd type 1 host host a { alg straw2 item osd.0 pos 2000000000 }",
		"rule id":   "rule r { id 2000000000 }",
		"braces":    "type 1 host host a " + strings.Repeat("{", 100_000),
	} {
		var before, after runtime.MemStats
		input := []byte(text)
		runtime.ReadMemStats(&before)
		_, err := Parse(input)
		runtime.ReadMemStats(&after)
		if taken := after.TotalAlloc - before.TotalAlloc; taken > 1<<20 || err == nil {
			t.Errorf("%s: %d bytes were allocated, and the error is %v", name, taken, err)
		}
	}
}
