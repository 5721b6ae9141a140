// Package wire holds the messages that clients, OSDs and monitors exchange. Each is the header of a
// transport frame. A message is not changed once it has been sent.
package wire

// Frame kinds. Kinds from FirstMonitorKind up belong to package monclient.
const (
	// KindRequest, KindReply and KindResume pass between a client and an OSD.
	KindRequest uint16 = iota + 1
	KindReply
	KindResume
	// KindGetMaps asks for KindMaps: an OSD answers once, and a monitor goes on with each new epoch.
	KindGetMaps
	KindMaps
	// KindNotice goes from an OSD to the lead monitor.
	KindNotice
	// KindPeer passes between OSDs; package pg defines its header.
	KindPeer
	// KindNotification goes from an OSD to a watcher, with the notifier's data as its payload. The other two
	// go back.
	KindNotification
	KindAcknowledgement
	KindUnwatch
	// KindListOperations has no header, and asks an OSD for KindOperations.
	KindListOperations
	KindOperations

	FirstMonitorKind uint16 = 64
)
