package gossip

import (
	"fmt"
	"strings"

	"github.com/hashicorp/memberlist"

	"shoal/cluster/codec"
)

// Heartbeat is what a member says of itself when it answers a probe.
type Heartbeat struct {
	Epoch      uint32 `msgpack:"e"`
	UsedBytes  uint64 `msgpack:"u"`
	TotalBytes uint64 `msgpack:"t"`
}

// Reason is the evidence behind a FailureReport.
type Reason uint8

const (
	// Silent means that gossip found the target failed.
	Silent Reason = iota + 1
	// Refused means that nothing listens at the target's address.
	Refused
	// Hung means that the target takes connections but does not answer on them.
	Hung
)

func (r Reason) String() string {
	switch r {
	case Silent:
		return "silent"
	case Refused:
		return "refused"
	case Hung:
		return "hung"
	}
	return fmt.Sprintf("reason(%d)", uint8(r))
}

// FailureReport tells the monitors that an OSD seems to have failed.
type FailureReport struct {
	Target int32 `msgpack:"t"`
	// TargetUpFrom is the epoch in which the target was marked up, so that a report cannot harm a later run.
	TargetUpFrom uint32 `msgpack:"u"`
	// Reporter is the sender's name if left empty.
	Reporter string `msgpack:"by"`
	Reason   Reason `msgpack:"r"`
	// Withdrawn takes back the reporter's earlier report.
	Withdrawn bool `msgpack:"w"`
}

// envelope is the payload of a probe's answer or of a user message. Unknown contents are ignored.
type envelope struct {
	Version   uint8          `msgpack:"v"`
	Heartbeat *Heartbeat     `msgpack:"h"`
	Report    *FailureReport `msgpack:"r"`
}

func (e envelope) encode() []byte {
	e.Version = formatVersion
	encoded, err := codec.Marshal(e)
	if err != nil {
		panic(err) // Numbers and strings always encode.
	}
	return encoded
}

func decodeEnvelope(data []byte) (envelope, error) {
	var e envelope
	if err := codec.Unmarshal(data, &e); err != nil {
		return envelope{}, err
	}
	if e.Version != formatVersion {
		return envelope{}, fmt.Errorf("the message has format %d and this program reads format %d", e.Version, formatVersion)
	}
	return e, nil
}

// SetHeartbeat sets what this member answers probes with. Until then its answers carry no heartbeat.
func (n *Node) SetHeartbeat(heartbeat Heartbeat) {
	encoded := envelope{Heartbeat: &heartbeat}.encode()
	n.heartbeat.Store(&encoded)
}

// Report sends a datagram to each monitor that is alive. It may be lost or overtaken, so the caller repeats
// it for as long as it holds.
func (n *Node) Report(report FailureReport) {
	if report.Reporter == "" {
		report.Reporter = n.config.Name
	}
	if strings.HasPrefix(n.config.Name, monitorPrefix) {
		n.queueReport(report)
	}
	encoded := envelope{Report: &report}.encode()
	for _, monitor := range n.monitors() {
		if err := n.list.SendToAddress(monitor, encoded); err != nil {
			n.config.Logger.Debug("cannot send a failure report", "to", monitor.Addr, "error", err)
		}
	}
}

func (n *Node) monitors() []memberlist.Address {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	var addresses []memberlist.Address
	for name, m := range n.members {
		if strings.HasPrefix(name, monitorPrefix) {
			for _, r := range m.runs {
				addresses = append(addresses, memberlist.Address{Addr: r.address, Name: r.id})
			}
		}
	}
	return addresses
}
