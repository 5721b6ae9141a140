package transport

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"testing"

	"shoal/cluster/buffer"
	"shoal/cluster/codec"
	"shoal/cluster/object"
	"shoal/cluster/wire"
)

// spool is a pipe that, once it has a buffer, never blocks. A read of nothing times out, which TLS survives.
type spool struct {
	net.Conn
	buffer *bytes.Buffer
}

func (s *spool) Write(data []byte) (int, error) {
	if s.buffer == nil {
		return s.Conn.Write(data)
	}
	return s.buffer.Write(data)
}

func (s *spool) Read(data []byte) (int, error) {
	if s.buffer == nil {
		return s.Conn.Read(data)
	} else if s.buffer.Len() == 0 {
		return 0, os.ErrDeadlineExceeded
	}
	return s.buffer.Read(data)
}

// newFeeder returns a function that has a connection's own reader take in some bytes.
func newFeeder(t testing.TB) func(stream []byte, take func(*Conn, Frame)) error {
	public, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	certificate := must(x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, private))
	config := &tls.Config{
		Certificates:       []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		InsecureSkipVerify: true, SessionTicketsDisabled: true,
	}
	var near, far spool
	near.Conn, far.Conn = net.Pipe()
	sender, receiver, shaken := tls.Client(&near, config), tls.Server(&far, config), make(chan error)
	go func() { shaken <- sender.Handshake() }()
	check(t, errors.Join(receiver.Handshake(), <-shaken))
	near.buffer = new(bytes.Buffer)
	far.buffer = near.buffer
	c := &Conn{link: &link{socket: &socket{}, secure: receiver}}
	return func(stream []byte, take func(*Conn, Frame)) error {
		must(sender.Write(stream))
		defer io.Copy(io.Discard, receiver) //nolint:errcheck // It ends with the timeout.
		return c.readAll(handler{frame: take})
	}
}

func appendFrame(stream []byte, kind uint16, header, payload []byte) []byte {
	stream = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(stream, kind), uint32(len(header)))
	return append(append(binary.BigEndian.AppendUint32(stream, uint32(len(payload))), header...), payload...)
}

func messages() []any {
	return []any{&wire.Request{}, &wire.Reply{}, &wire.Notice{}, &wire.Maps{}, &wire.Command{}}
}

func FuzzFrames(f *testing.F) {
	request := wire.Request{ID: 7, Steps: []object.Step{{Kind: object.StepWrite, Length: 4}, {Kind: object.StepSetKey, Key: "k", Value: []byte("v")}}}
	f.Add(appendFrame(appendFrame(nil, 0, must(codec.Marshal(request)), []byte("data")), 1, must(codec.Marshal(wire.Reply{ID: 7})), nil))
	f.Add(appendFrame(nil, 2, must(codec.Marshal(wire.Notice{Report: &wire.Report{PGs: make([]wire.PGStat, 2)}})), nil))
	f.Add(appendFrame(nil, 3, must(codec.Marshal(wire.Maps{Incrementals: [][]byte{{1}, {2}}})), nil))
	f.Add(bytes.Repeat([]byte{0xff}, prefixBytes))
	feed := newFeeder(f)
	f.Fuzz(func(t *testing.T, stream []byte) {
		var delivered []byte
		err := feed(stream, func(_ *Conn, frame Frame) {
			delivered = appendFrame(delivered, frame.Kind, frame.Header, frame.Payload.Bytes())
			if message := messages()[int(frame.Kind)%len(messages())]; codec.Unmarshal(frame.Header, message) == nil {
				batch, err := encodeFrame(frame.Kind, message, []*buffer.Buffer{frame.Payload})
				check(t, err)
				batch.discard()
			}
		})
		rest, intact := bytes.CutPrefix(stream, delivered)
		if !intact {
			t.Fatalf("the frames delivered are %x", delivered)
		}
		want := os.ErrDeadlineExceeded
		if len(rest) >= prefixBytes {
			header, payload := int64(binary.BigEndian.Uint32(rest[2:])), int64(binary.BigEndian.Uint32(rest[6:]))
			if header > MaxHeader || payload > MaxPayload {
				want = ErrTooLarge
			} else if int64(len(rest)) >= prefixBytes+header+payload {
				t.Fatal("a whole frame was not delivered")
			}
		}
		if !errors.Is(err, want) {
			t.Fatalf("reading ended with %v, want %v", err, want)
		}
	})
}

func TestLimitsAreCheckedBeforeAllocation(t *testing.T) {
	feed := newFeeder(t)
	claim := func(header, payload uint32) []byte {
		return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte{0, 0}, header), payload)
	}
	for name, stream := range map[string][]byte{
		"header":  claim(MaxHeader+1, 0),
		"payload": claim(MaxHeader, MaxPayload+1),
		"bytes":   appendFrame(nil, 0, []byte("\x81\xa1x\xc6\x7f\xff\xff\xff"), nil),
		"array":   appendFrame(nil, 0, []byte("\x81\xa1x\xdd\x00\x3f\xff\xff"), nil),
		"map":     appendFrame(nil, 0, []byte("\xdf\x00\x3f\xff\xff"), nil),
		"nesting": appendFrame(nil, 0, append(bytes.Repeat([]byte("\x81\xa1x"), 10_000), 0), nil),
	} {
		var before, after runtime.MemStats
		var decoding error
		runtime.ReadMemStats(&before)
		reading := feed(stream, func(_ *Conn, frame Frame) { decoding = codec.Unmarshal(frame.Header, &wire.Request{}) })
		runtime.ReadMemStats(&after)
		if taken := after.TotalAlloc - before.TotalAlloc; taken > 1<<20 || decoding == nil && !errors.Is(reading, ErrTooLarge) {
			t.Errorf("%s: %d bytes were allocated, and the errors are %v and %v", name, taken, reading, decoding)
		}
	}
}
