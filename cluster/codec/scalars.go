package codec

import (
	"encoding/binary"
	"math"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

func appendUint(data []byte, n uint64) []byte {
	switch {
	case n <= math.MaxInt8:
		return append(data, byte(n))
	case n <= math.MaxUint32:
		return appendSized(data, msgpcode.Uint8, n)
	}
	return binary.BigEndian.AppendUint64(append(data, msgpcode.Uint64), n)
}

func appendInt(data []byte, n int64) []byte {
	switch {
	case n >= 0:
		return appendUint(data, uint64(n))
	case n >= -32:
		return append(data, byte(n))
	case n >= math.MinInt8:
		return append(data, msgpcode.Int8, byte(n))
	case n >= math.MinInt16:
		return binary.BigEndian.AppendUint16(append(data, msgpcode.Int16), uint16(n))
	case n >= math.MinInt32:
		return binary.BigEndian.AppendUint32(append(data, msgpcode.Int32), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(data, msgpcode.Int64), uint64(n))
}

// appendSized writes n in one, two or four bytes, after code8 or one of the two codes that follow it.
func appendSized(data []byte, code8 byte, n uint64) []byte {
	if n <= math.MaxUint8 {
		return append(data, code8, byte(n))
	}
	return appendWide(data, code8+1, n)
}

func appendWide(data []byte, code16 byte, n uint64) []byte {
	if n <= math.MaxUint16 {
		return binary.BigEndian.AppendUint16(append(data, code16), uint16(n))
	}
	return binary.BigEndian.AppendUint32(append(data, code16+1), uint32(n))
}

func appendString(data []byte, text string) []byte {
	if len(text) < 32 {
		return append(append(data, msgpcode.FixedStrLow|byte(len(text))), text...)
	}
	return append(appendSized(data, msgpcode.Str8, uint64(len(text))), text...)
}

func appendBytes(data, value []byte) []byte {
	return append(appendSized(data, msgpcode.Bin8, uint64(len(value))), value...)
}

func appendArrayLength(data []byte, n int) []byte {
	if n < 16 {
		return append(data, msgpcode.FixedArrayLow|byte(n))
	}
	return appendWide(data, msgpcode.Array16, uint64(n))
}

func appendMapLength(data []byte, n int) []byte {
	if n < 16 {
		return append(data, msgpcode.FixedMapLow|byte(n))
	}
	return appendWide(data, msgpcode.Map16, uint64(n))
}
