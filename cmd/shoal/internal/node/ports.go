package node

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strconv"
)

const (
	loopback = "127.0.0.1"
	// DefaultPort is where a machine's first monitor listens, unless that is on loopback. It gossips on the next.
	DefaultPort = 7420
	// Lower ports are more often the fixed choice of some other service.
	lowestPort   = 10000
	highestPort  = 65535
	portAttempts = 2000
)

// freeAddrs picks addresses of a host that are free for TCP and UDP. Monitors keep theirs for good, so the
// ports lie outside the range that the kernel hands out, where any connection might take one while the
// cluster is down. They are random so that clusters made at different times are unlikely to share one.
func freeAddrs(host string, count int) ([]string, error) {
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
		if addr := net.JoinHostPort(host, strconv.Itoa(port)); !tried[port] && isFree(addr) {
			addrs = append(addrs, addr)
		}
		tried[port] = true
	}
	if len(addrs) < count {
		return nil, fmt.Errorf("found no %d free ports on %s: check that its interface is up", count, host)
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

// placeMonitor finds ports for another monitor on this machine. It prefers the one that the user chose, and
// then pairs that a firewall can expect. Several clusters often share a loopback address, so there it does not.
func (s *Settings) placeMonitor(name string) (Monitor, error) {
	var wanted []string
	if s.Port != 0 {
		wanted = append(wanted, s.at(s.Port))
	}
	if first := cmp.Or(s.Port, DefaultPort); !s.onLoopback() {
		for port := first; port < min(first+2*MaxMonitors, highestPort); port++ {
			wanted = append(wanted, s.at(port))
		}
	}
	spare, err := freeAddrs(s.host(), 2+2*len(s.Monitors))
	if err != nil {
		return Monitor{}, err
	}
	var taken []string
	for _, other := range s.Monitors {
		taken = append(taken, other.Addr, other.Gossip)
	}
	for _, addr := range append(wanted, spare...) {
		if !slices.Contains(taken, addr) && isFree(addr) {
			if taken = append(taken, addr); len(taken) == 2*len(s.Monitors)+2 {
				return Monitor{Name: name, Addr: taken[len(taken)-2], Gossip: addr}, nil
			}
		}
	}
	return Monitor{}, fmt.Errorf("found no free ports on %s: try again", s.host())
}

// DashboardOff is the wish for no dashboard, and DashboardOn that for one on any free loopback port.
const (
	DashboardOff = "off"
	DashboardOn  = "on"
)

// placeDashboard never fails: a dashboard with no place says so itself. An address with no port keeps the
// port that the dashboard has there, if it can.
func (s *Settings) placeDashboard(wish string) {
	switch wish {
	case "":
	case DashboardOff:
		s.NoDashboard = true
	case DashboardOn:
		if s.DashboardFixed || !isLoopback(s.Dashboard) {
			s.Dashboard = ""
		}
		s.NoDashboard, s.DashboardFixed = false, false
	default:
		host, port, _ := splitAddress(wish)
		if was, _, err := net.SplitHostPort(s.Dashboard); err != nil || was != host || port != 0 {
			s.Dashboard = net.JoinHostPort(host, strconv.Itoa(port))
		}
		s.NoDashboard, s.DashboardFixed = false, port != 0
	}
	host, port, err := net.SplitHostPort(s.Dashboard)
	if err != nil {
		host, port = loopback, "0"
	}
	if s.NoDashboard || s.DashboardFixed || (port != "0" && isFree(s.Dashboard)) {
		return
	}
	if addrs, err := freeAddrs(host, 1); err == nil {
		s.Dashboard = addrs[0]
	}
}
