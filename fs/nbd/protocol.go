package nbd

import "encoding/binary"

// The numbers of the NBD protocol, all of which travel big-endian.
var order = binary.BigEndian

const (
	magicGreeting    = 0x4e42444d41474943
	magicOption      = 0x49484156454f5054
	magicOptionReply = 0x0003e889045565a9
	magicRequest     = 0x25609513
	magicSimpleReply = 0x67446698
	magicChunk       = 0x668e33ef
)

// The flags of the greeting, and of the client's answer to it.
const (
	fixedNewstyle = 1 << iota
	noZeroes
)

const (
	optionExportName  = 1
	optionAbort       = 2
	optionList        = 3
	optionStartTLS    = 5
	optionInfo        = 6
	optionGo          = 7
	optionStructured  = 8
	optionListContext = 9
	optionSetContext  = 10
)

const (
	replyAck     = 1
	replyServer  = 2
	replyInfo    = 3
	replyContext = 4

	replyUnsupported = 1<<31 + 1
	replyPolicy      = 1<<31 + 2
	replyInvalid     = 1<<31 + 3
	replyTLSRequired = 1<<31 + 5
	replyUnknown     = 1<<31 + 6
	replyTooBig      = 1<<31 + 9
)

const (
	infoExport    = 0
	infoName      = 1
	infoBlockSize = 3
)

// What an export can do.
const (
	hasFlags       = 1 << 0
	isReadOnly     = 1 << 1
	canFlush       = 1 << 2
	canFUA         = 1 << 3
	canTrim        = 1 << 5
	canWriteZeroes = 1 << 6
	canDF          = 1 << 7
	canMultiConn   = 1 << 8
	canFastZero    = 1 << 11
)

const (
	commandRead        = 0
	commandWrite       = 1
	commandDisconnect  = 2
	commandFlush       = 3
	commandTrim        = 4
	commandWriteZeroes = 6
	commandBlockStatus = 7
)

// The flags of a request.
const (
	flagFUA = 1 << iota
	flagNoHole
	flagDF
	flagOneExtent
	flagFastZero
)

const (
	chunkNone        = 0
	chunkData        = 1
	chunkBlockStatus = 5
	chunkError       = 1<<15 + 1

	// chunkDone is the flag of a reply's last chunk.
	chunkDone = 1
)

// The one metadata context, and the state of a hole in it.
const (
	allocationContext = "base:allocation"
	allocationID      = 1
	stateHoleOfZeros  = 3
)

// maxString is the protocol's bound on a name or a message.
const maxString = 4096

// errno is an error as a reply carries it. The numbers are the protocol's, whatever the platform's are.
type errno uint32

const (
	errPermission  errno = 1
	errIO          errno = 5
	errInvalid     errno = 22
	errNoSpace     errno = 28
	errOverflow    errno = 75
	errUnsupported errno = 95
)

// fields takes an option's data apart. Running out of it sets short, and gives zeros.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) take(length uint32) []byte {
	if f.short = f.short || uint64(length) > uint64(len(f.rest)); f.short {
		return make([]byte, 4)
	}
	taken := f.rest[:length]
	f.rest = f.rest[length:]
	return taken
}

func (f *fields) uint16() uint16 { return order.Uint16(f.take(2)) }
func (f *fields) uint32() uint32 { return order.Uint32(f.take(4)) }
func (f *fields) text() string   { return string(f.take(f.uint32())) }

// exact reports whether the data held what was taken and no more.
func (f *fields) exact() bool { return !f.short && len(f.rest) == 0 }
