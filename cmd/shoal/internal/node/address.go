package node

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// Network says where a machine listens, and where it looks for the others.
type Network struct {
	// Listen is an IP address, and empty for loopback. Interface is where it was last seen.
	Listen    string `json:"listen,omitempty"`
	Interface string `json:"interface,omitempty"`
	// Given is the address as the user last wrote it, without the port.
	Given string `json:"listen_given,omitempty"`
	// Port is the one that the user chose for the first monitor, or zero.
	Port int `json:"port,omitempty"`
	// Known holds the addresses of the other machines' monitors in the newest map that was seen.
	Known []string `json:"known_monitors,omitempty"`
	// Peers holds addresses that the user gave. They are kept until the map has caught up.
	Peers []string `json:"peers,omitempty"`
}

func (n Network) host() string { return cmp.Or(n.Listen, loopback) }

func (n Network) at(port int) string { return net.JoinHostPort(n.host(), strconv.Itoa(port)) }

func (n Network) onLoopback() bool { return isLoopback(n.host()) }

// isLoopback takes an IP address, with or without a port.
func isLoopback(addr string) bool {
	host, _, _ := splitAddress(addr)
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsLoopback()
}

// splitAddress reads HOST or HOST:PORT. The port is zero if there is none.
func splitAddress(addr string) (host string, port int, err error) {
	host, digits, err := net.SplitHostPort(addr)
	if err != nil {
		return strings.Trim(addr, "[]"), 0, nil
	}
	if port, err = strconv.Atoi(digits); err != nil || port < 0 || port > highestPort {
		return "", 0, fmt.Errorf("%q has no usable port: write an address such as 192.0.2.1 or 192.0.2.1:%d", addr, DefaultPort)
	}
	return host, port, nil
}

// CheckAddress refuses what can be no address, without asking the network.
func CheckAddress(addr string) error {
	host, _, err := splitAddress(addr)
	if err == nil && (addr == "" || strings.ContainsAny(host, "/ ")) {
		err = fmt.Errorf("%q is no address: write one such as 192.0.2.1 or 192.0.2.1:%d", addr, DefaultPort)
	}
	return err
}

// attachment is an address of one of this machine's interfaces.
type attachment struct {
	device string
	prefix netip.Prefix
}

func attachments() (all []attachment) {
	devices, _ := net.Interfaces()
	for _, device := range devices {
		addrs, _ := device.Addrs()
		for _, addr := range addrs {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
				all = append(all, attachment{device.Name, prefix})
			}
		}
	}
	return all
}

func describeAttachments(all []attachment) string {
	texts := []string{}
	for _, each := range all {
		texts = append(texts, fmt.Sprintf("%s (%s)", each.prefix.Addr(), each.device))
	}
	return strings.Join(append(texts, loopback), ", ")
}

// findLocal turns an IP address, an interface or a host name into one address of this machine. Daemons
// tell the others where they listen, so "every address" will do only where there is no choice.
func findLocal(host string, all []attachment) (ip, device string, err error) {
	matches := func(keep func(attachment) bool) []attachment {
		return slices.DeleteFunc(slices.Clone(all), func(each attachment) bool { return !keep(each) })
	}
	found := matches(func(each attachment) bool { return each.device == host })
	switch parsed, err := netip.ParseAddr(host); {
	case len(found) > 0:
	case host == "" || parsed.IsUnspecified():
		if found = matches(func(each attachment) bool { return each.prefix.Addr().Is6() == parsed.Is6() }); len(found) != 1 {
			return "", "", fmt.Errorf("--listen needs the one address at which other machines reach this one: choose from %s", describeAttachments(all))
		}
	case parsed.IsLoopback():
		return parsed.Unmap().String(), "", nil
	case err == nil:
		found = matches(func(each attachment) bool { return each.prefix.Addr() == parsed.Unmap() })
	default:
		ips, _ := net.LookupHost(host)
		found = matches(func(each attachment) bool { return slices.Contains(ips, each.prefix.Addr().String()) })
		if len(found) == 0 && host == "localhost" {
			return loopback, "", nil
		}
	}
	if len(found) == 0 {
		return "", "", fmt.Errorf("%q is not an address of this machine: choose from %s", host, describeAttachments(all))
	}
	return found[0].prefix.Addr().String(), found[0].device, nil
}

// listenAt moves the machine and its monitors to the address that the user gave.
func (s *Settings) listenAt(addr string) error {
	host, port, err := splitAddress(addr)
	if err != nil {
		return err
	}
	ip, device, err := findLocal(host, attachments())
	if err != nil {
		return err
	}
	s.moveTo(ip, device)
	if err := s.checkReachable(); err != nil {
		return err
	}
	s.Given = host
	if port == 0 || port == s.Port {
		return nil
	}
	s.Port = port
	if slices.ContainsFunc(s.Monitors, func(member Monitor) bool { return member.Addr == s.at(port) }) {
		return nil
	}
	if !isFree(s.at(port)) || slices.ContainsFunc(s.Monitors, func(member Monitor) bool { return member.Gossip == s.at(port) }) {
		return fmt.Errorf("%s is in use, or closed to this user: choose another port", s.at(port))
	}
	if len(s.Monitors) > 0 {
		s.Monitors[0].Addr = s.at(port)
	}
	return nil
}

// checkReachable refuses to serve, on loopback, a cluster that lies beyond it.
func (n Network) checkReachable() error {
	if n.onLoopback() && slices.ContainsFunc(n.Known, func(known string) bool { return !isLoopback(known) }) {
		return fmt.Errorf("the other machines cannot reach this one on loopback: pass `shoal up` one of its other addresses with --listen (it has %s)",
			describeAttachments(attachments()))
	}
	return nil
}

// moveTo keeps the ports, so that the others can find a monitor from the machine's address alone.
func (s *Settings) moveTo(ip, device string) {
	s.Listen, s.Interface = ip, device
	for index := range s.Monitors {
		for _, addr := range []*string{&s.Monitors[index].Addr, &s.Monitors[index].Gossip} {
			_, port, _ := net.SplitHostPort(*addr)
			*addr = net.JoinHostPort(ip, port)
		}
	}
}

// successor returns the address that has taken the place of one that this machine no longer has. It never
// strays to another network: that is one on the same interface, or else in the same subnet as before.
func (n Network) successor(all []attachment) (next attachment, moved bool) {
	old, err := netip.ParseAddr(n.Listen)
	if err != nil || old.IsLoopback() || slices.ContainsFunc(all, func(each attachment) bool { return each.prefix.Addr() == old }) {
		return next, false
	}
	best := 0
	for _, each := range all {
		score := 0
		if each.device == n.Interface && each.prefix.Addr().Is6() == old.Is6() {
			score += 2
		}
		if each.prefix.Contains(old) {
			score++
		}
		if score > best {
			next, best = each, score
		}
	}
	return next, best > 0
}

// lookAt adds the places at which the user says that monitors now are. One with no port stands for every
// port that a monitor is known to use.
func (s *Settings) lookAt(peers []string) error {
	ports := []int{DefaultPort}
	for _, known := range s.Known {
		_, port, _ := splitAddress(known)
		ports = append(ports, port)
	}
	s.Peers = nil
	for _, peer := range peers {
		host, given, err := splitAddress(peer)
		if err != nil {
			return err
		}
		for _, port := range ports {
			s.Peers = append(s.Peers, net.JoinHostPort(host, strconv.Itoa(cmp.Or(given, port))))
		}
	}
	slices.Sort(s.Peers)
	s.Peers = slices.Compact(s.Peers)
	return nil
}
