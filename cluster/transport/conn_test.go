package transport

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"testing"

	"shoal/cluster/buffer"
	"shoal/cluster/codec"
)

type testHeader struct {
	Sequence, From, To int
	Padding            []byte
}

func TestFramesArriveWholeAndInOrder(t *testing.T) {
	const senders, frames = 4, 150
	seed := rand.Uint64()
	t.Log("seed", seed)
	source := buffer.Get(MaxPayload)
	_, _ = rand.NewChaCha8([32]byte{}).Read(source.Bytes())
	var next [senders]int
	echoed := make(chan struct{}, senders*frames)
	address := listen(t, server, handler{frame: func(c *Conn, f Frame) {
		var header testHeader
		if err := errors.Join(codec.Unmarshal(f.Header, &header), c.Send(f.Kind, header, f.Payload)); err != nil {
			t.Error(err)
		}
	}})
	c := connect(t, address, client, handler{frame: func(_ *Conn, f Frame) {
		var header testHeader
		err := codec.Unmarshal(f.Header, &header)
		if err != nil || header.Sequence != next[f.Kind] || (f.Payload == nil) != (header.From == header.To) ||
			!bytes.Equal(f.Payload.Bytes(), source.Bytes()[header.From:header.To]) || !bytes.HasPrefix(source.Bytes(), header.Padding) {
			t.Errorf("frame %d of sender %d is wrong (%v)", next[f.Kind], f.Kind, err)
		}
		next[f.Kind]++
		echoed <- struct{}{}
	}})
	var group sync.WaitGroup
	for sender := range uint16(senders) {
		group.Go(func() {
			random := rand.New(rand.NewPCG(seed, uint64(sender)))
			sizes := []int{0, 0, 1, 100, 4096, recordBytes - 30, recordBytes, bulkBytes, socketChunk}
			size := func() int { return sizes[random.IntN(len(sizes))] + random.IntN(2)*random.IntN(40) }
			for sequence := range frames {
				header := testHeader{Sequence: sequence, From: size(), Padding: source.Bytes()[:size()/(1+random.IntN(50))]}
				middle := header.From + size()
				header.To = middle + size()
				if sender == 0 && sequence == 7 {
					header.From, header.To = 0, MaxPayload
				}
				first, second := source.Slice(header.From, middle), source.Slice(middle, header.To)
				if err := errors.Join(c.Send(sender, header, first, nil, second), c.WaitRoom(t.Context(), 1<<20)); err != nil {
					t.Error(err)
				}
				first.Release()
				second.Release()
			}
		})
	}
	group.Wait()
	for range senders * frames {
		receive(t, echoed)
	}
	check(t, c.WaitRoom(t.Context(), 0))
	if c.Queued() != 0 {
		t.Errorf("%d bytes are still counted", c.Queued())
	}
}

func TestBadFrameIsAnErrorThatKeepsTheConnection(t *testing.T) {
	kinds := make(chan uint16, 4)
	c := connect(t, listen(t, server, handler{frame: func(_ *Conn, f Frame) { kinds <- f.Kind }}), client, handler{})
	if err := c.Send(1, make([]byte, MaxHeader)); !errors.Is(err, ErrTooLarge) {
		t.Errorf("large header: %v", err)
	}
	if err := c.Send(2, nil, buffer.Get(MaxPayload), buffer.Get(1)); !errors.Is(err, ErrTooLarge) {
		t.Errorf("large payload: %v", err)
	}
	if c.Send(3, func() {}) == nil {
		t.Error("a function was sent")
	}
	check(t, c.Send(4, nil))
	if kind := receive(t, kinds); kind != 4 {
		t.Errorf("kind %d arrived", kind)
	}
}

func TestClaimedLengthsAreChecked(t *testing.T) {
	h, causes := closings()
	address := listen(t, server, h)
	for _, prefix := range []string{"\x00\x01\xff\xff\xff\xff\x00\x00\x00\x00", "\x00\x01\x00\x00\x00\x00\x01\x00\x00\x01"} {
		raw := must(dial(t.Context(), address, anyOSD, client, client.greeting()))
		must(raw.secure.Write([]byte(prefix)))
		if err := receive(t, causes); !errors.Is(err, ErrTooLarge) {
			t.Errorf("closed with %v", err)
		}
		_ = raw.secure.Close()
	}
}

func TestStalledPeerFillsTheQueueWithoutBlockingSend(t *testing.T) {
	resume := make(chan struct{})
	defer close(resume)
	h, causes := closings()
	c := connect(t, listen(t, server, handler{frame: func(*Conn, Frame) { <-resume }}), client, h)
	payload := buffer.Wrap(make([]byte, MaxPayload))
	for range 8 {
		check(t, c.Send(1, nil, payload))
	}
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	if err := c.WaitRoom(cancelled, 0); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled wait: %v", err)
	}
	waited := make(chan error)
	go func() { waited <- c.WaitRoom(t.Context(), 0) }()
	var err error
	for err == nil {
		err = c.Send(1, nil, payload)
	}
	for _, err := range []error{err, receive(t, waited), receive(t, causes)} {
		if !errors.Is(err, ErrQueueFull) {
			t.Errorf("got %v", err)
		}
	}
	payload.Release()
	defer func() {
		if recover() == nil {
			t.Error("the closed connection kept a reference")
		}
	}()
	payload.Retain()
}

func TestCloseInHandlerStopsDelivery(t *testing.T) {
	far, causes := closings()
	delivered := 0
	far.frame = func(c *Conn, _ Frame) {
		delivered++
		c.Close()
		if err := c.Send(1, nil); !errors.Is(err, ErrClosed) {
			t.Errorf("send after close: %v", err)
		}
	}
	near, nearCauses := closings()
	c := connect(t, listen(t, server, far), client, near)
	for range 100 {
		_ = c.Send(1, nil)
	}
	if err := receive(t, causes); !errors.Is(err, ErrClosed) || delivered != 1 {
		t.Errorf("closed with %v after %d frames", err, delivered)
	}
	if receive(t, nearCauses) == nil {
		t.Error("the other end was given no cause")
	}
}
