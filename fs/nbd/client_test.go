package nbd

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"testing"
	"time"

	"shoal/fs"
	"shoal/fs/internal/memstore"
	"shoal/fs/volume"
)

// The client here sends what real ones will not. Those are tried in cmd/shoal.

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type gateway struct {
	t      *testing.T
	store  *memstore.Client
	files  *fs.FS
	socket string
}

func startGateway(t *testing.T, cluster *memstore.Cluster) *gateway {
	logger := slog.New(slog.DiscardHandler)
	g := &gateway{t: t, store: cluster.Connect(), socket: filepath.Join(t.TempDir(), "s")}
	g.files = fs.Over(g.store, fs.Options{Gateway: true, Logger: logger})
	listener, err := net.Listen("unix", g.socket)
	must(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- Serve(ctx, listener, Config{Files: g.files, Logger: logger}) }()
	t.Cleanup(func() {
		cancel()
		must(t, <-served)
		_ = g.files.Close(ctx)
	})
	return g
}

func (g *gateway) create(name string, size int64) volume.Volume {
	g.t.Helper()
	v, err := volume.Create(g.t.Context(), g.files, name, size, 0, 0)
	must(g.t, err)
	return v
}

type client struct {
	t *testing.T
	net.Conn
	cookie uint64
}

func pack(values ...any) []byte {
	var packed bytes.Buffer
	for _, value := range values {
		if text, isText := value.(string); isText {
			packed.Write(append(order.AppendUint32(nil, uint32(len(text))), text...))
		} else if err := binary.Write(&packed, order, value); err != nil {
			panic(err)
		}
	}
	return packed.Bytes()
}

func (c *client) put(values ...any) {
	c.t.Helper()
	_, err := c.Write(pack(values...))
	must(c.t, err)
}

func (c *client) get(length int) []byte {
	c.t.Helper()
	data := make([]byte, length)
	_, err := io.ReadFull(c, data)
	must(c.t, err)
	return data
}

func (g *gateway) dial() *client {
	conn, err := net.Dial("unix", g.socket)
	must(g.t, err)
	g.t.Cleanup(func() { conn.Close() })
	must(g.t, conn.SetDeadline(time.Now().Add(2*time.Minute)))
	c := &client{t: g.t, Conn: conn}
	if greeting := c.get(18); string(greeting) != "NBDMAGICIHAVEOPT\x00\x03" {
		g.t.Fatalf("the greeting is %q", greeting)
	}
	c.put(uint32(3))
	return c
}

// option returns the kind of the final reply, and the data of them all.
func (c *client) option(option uint32, values ...any) (kind uint32, replies [][]byte) {
	c.t.Helper()
	c.put(uint64(magicOption), option, string(pack(values...)))
	for {
		header := c.get(20)
		kind, replies = order.Uint32(header[12:]), append(replies, c.get(int(order.Uint32(header[16:]))))
		if kind == replyAck || kind >= 1<<31 {
			return kind, replies
		}
	}
}

func (c *client) agree(option uint32, values ...any) [][]byte {
	c.t.Helper()
	kind, replies := c.option(option, values...)
	if kind != replyAck {
		c.t.Fatalf("option %d gave %#x: %q", option, kind, replies)
	}
	return replies
}

func (g *gateway) open(name string, structured bool) *client {
	g.t.Helper()
	c := g.dial()
	if structured {
		c.agree(optionStructured)
		c.agree(optionSetContext, name, uint32(1), allocationContext)
	}
	c.agree(optionGo, name, uint16(0))
	return c
}

func (c *client) ask(command, flags uint16, offset uint64, length int, data []byte) (cookie uint64) {
	c.t.Helper()
	c.cookie++
	c.put(uint32(magicRequest), flags, command, c.cookie, offset, uint32(length), data)
	return c.cookie
}

type answer struct {
	cookie uint64
	code   errno
	data   []byte
	chunks int
}

// answer reads one reply. If that is a simple one with no error, so many bytes follow it.
func (c *client) answer(following int) (a answer) {
	c.t.Helper()
	for {
		header := c.get(16)
		if a.cookie = order.Uint64(header[8:]); order.Uint32(header) == magicSimpleReply {
			if a.code = errno(order.Uint32(header[4:])); a.code == 0 {
				a.data = c.get(following)
			}
			return a
		}
		switch body := c.get(int(order.Uint32(c.get(4)))); order.Uint16(header[6:]) {
		case chunkData:
			a.data = append(a.data, body[8:]...)
		case chunkBlockStatus:
			a.data = body[4:]
		case chunkError:
			a.code = errno(order.Uint32(body))
		}
		if a.chunks++; order.Uint16(header[4:]) == chunkDone {
			return a
		}
	}
}

func (c *client) expect(want errno, command, flags uint16, offset uint64, length int, data []byte) answer {
	c.t.Helper()
	cookie := c.ask(command, flags, offset, length, data)
	if command != commandRead {
		length = 0
	}
	got := c.answer(length)
	if got.code != want || got.cookie != cookie {
		c.t.Fatalf("command %d with flags %#x at %d gave error %d for request %d, want %d for %d", command, flags, offset, got.code, got.cookie, want, cookie)
	}
	return got
}

func (c *client) write(offset uint64, text string) {
	c.t.Helper()
	c.expect(0, commandWrite, 0, offset, len(text), []byte(text))
}

func (c *client) expectBytes(offset uint64, want string) {
	c.t.Helper()
	if got := c.expect(0, commandRead, 0, offset, len(want), nil).data; string(got) != want {
		c.t.Fatalf("the %d bytes at %d are %.40q, want %.40q", len(want), offset, got, want)
	}
}

func (c *client) expectHangUp() {
	c.t.Helper()
	if rest, _ := io.ReadAll(c); len(rest) > 0 {
		c.t.Fatalf("the server sent %.40q, and should have hung up", rest)
	}
}
