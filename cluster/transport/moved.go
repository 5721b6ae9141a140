package transport

import (
	"errors"
	"net"
	"slices"
	"sync"
	"time"
)

// addressInterval is how often the machine's addresses are looked at.
const addressInterval = time.Second

var errMoved = errors.New("this machine no longer has the address that it connected from")

// ownAddresses is shared, so that the kernel is asked once in an interval however many connections there are.
var ownAddresses struct {
	sync.Mutex
	list []net.Addr
	read time.Time
}

func hasAddress(ip net.IP) bool {
	own := &ownAddresses
	own.Lock()
	defer own.Unlock()
	if time.Since(own.read) >= addressInterval {
		if list, err := net.InterfaceAddrs(); err == nil {
			own.list = list
		}
		own.read = time.Now()
	}
	return slices.ContainsFunc(own.list, func(addr net.Addr) bool {
		prefix, ok := addr.(*net.IPNet)
		return ok && prefix.IP.Equal(ip)
	})
}

// endWithAddress fails the connection when the machine loses its local address. TCP would take
// deadPeerTimeout to find out, and the peer, being well, gives no other reason to dial again.
func (c *Conn) endWithAddress() {
	if local, ok := c.link.socket.LocalAddr().(*net.TCPAddr); ok && !local.IP.IsLoopback() {
		c.endOnceLost(func() bool { return hasAddress(local.IP) })
	}
}

func (c *Conn) endOnceLost(listed func() bool) {
	// An address that was never listed, such as one that is only routed here, says nothing by its absence.
	for had := false; ; {
		has := listed()
		if had && !has {
			c.fail(errMoved)
			return
		}
		had = has
		select {
		case <-c.finished:
			return
		case <-time.After(addressInterval):
		}
	}
}
