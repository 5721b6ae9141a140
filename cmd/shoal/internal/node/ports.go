package node

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
)

const (
	loopback = "127.0.0.1"
	// Lower ports are more often the fixed choice of some other service.
	lowestPort   = 10000
	highestPort  = 65535
	portAttempts = 2000
)

// freeAddrs picks loopback addresses that are free for TCP and UDP. Monitors keep theirs for good, so the
// ports lie outside the range that the kernel hands out, where any connection might take one while the
// cluster is down. They are random so that clusters made at different times are unlikely to share one.
func freeAddrs(count int) ([]string, error) {
	low, high := ephemeralPorts()
	var addrs []string
	tried := make(map[int]bool)
	for attempt := 0; attempt < portAttempts && len(addrs) < count; attempt++ {
		port := lowestPort + rand.IntN(highestPort-lowestPort+1)
		if attempt > portAttempts/2 {
			// Some machines hand out nearly every port. Then any is better than none.
			port = 1024 + rand.IntN(highestPort-1023)
		} else if port >= low && port <= high {
			continue
		}
		if addr := net.JoinHostPort(loopback, strconv.Itoa(port)); !tried[port] && isFree(addr) {
			addrs = append(addrs, addr)
		}
		tried[port] = true
	}
	if len(addrs) < count {
		return nil, fmt.Errorf("found no %d free ports on %s: check that the loopback interface is up", count, loopback)
	}
	return addrs, nil
}

func ephemeralPorts() (low, high int) {
	text, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range")
	if _, err := fmt.Sscan(string(text), &low, &high); err != nil {
		return 32768, 60999
	}
	return low, high
}

func isFree(addr string) bool {
	stream, err := net.Listen("tcp", addr)
	if err != nil {
		return false
	}
	defer stream.Close()
	packets, err := net.ListenPacket("udp", addr)
	return err == nil && packets.Close() == nil
}
