package transport

import (
	"errors"
	"net"
	"testing"
)

func TestAConnectionEndsWithItsAddress(t *testing.T) {
	t.Parallel()
	if !hasAddress(net.IPv4(127, 0, 0, 1)) || hasAddress(net.IPv4bcast) {
		t.Error("the machine's addresses are misread")
	}
	h, causes := closings()
	c, looks := connect(t, listen(t, server, handler{}), client, h), 0
	c.endOnceLost(func() bool { looks++; return looks == 2 })
	if cause := receive(t, causes); !errors.Is(cause, errMoved) || looks != 3 {
		t.Errorf("it ended with %v after %d looks, want the first at which the address had gone", cause, looks)
	}
}
