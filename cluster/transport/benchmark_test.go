package transport

import (
	"testing"

	"shoal/cluster/buffer"
)

// exchange sends frames with at most window of them unanswered.
func exchange(b *testing.B, payloadBytes, window int) {
	header := &testHeader{Sequence: 1 << 20, From: 4096, Padding: make([]byte, 40)}
	unanswered := make(chan struct{}, window)
	address := listen(b, server, handler{frame: func(c *Conn, _ Frame) { _ = c.Send(2, header) }})
	c := connect(b, address, client, handler{frame: func(*Conn, Frame) { <-unanswered }})
	payload := buffer.Get(payloadBytes)
	b.SetBytes(int64(payloadBytes))
	b.ReportAllocs()
	b.ResetTimer()
	for range b.N {
		unanswered <- struct{}{}
		if err := c.Send(1, header, payload); err != nil {
			b.Fatal(err)
		}
	}
	for range window {
		unanswered <- struct{}{}
	}
}

func BenchmarkStream4MiB(b *testing.B)    { exchange(b, 4<<20, 4) }
func BenchmarkPipelined4KiB(b *testing.B) { exchange(b, 4<<10, 32) }
func BenchmarkPingPong(b *testing.B)      { exchange(b, 0, 1) }
