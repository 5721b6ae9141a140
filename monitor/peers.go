package monitor

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/codec"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wallclock"
	"shoal/cluster/wire"
)

// kindCard carries a card from one monitor to another, which answers with its own.
const kindCard = wire.FirstMonitorKind + 32

const (
	// The leader visits the others every visitEvery, and a monitor that has no leader every searchEvery.
	visitEvery  = 2 * time.Second
	searchEvery = 400 * time.Millisecond
	// visitTimeout bounds a visit. Those that hold up the start get firstVisitTimeout.
	visitTimeout      = 3 * time.Second
	firstVisitTimeout = time.Second
	// cardLife is how long a card counts as news.
	cardLife = 10 * time.Second
)

// card is what monitors tell each other outside Raft, so it gets through with no quorum.
type card struct {
	Places map[string]place `msgpack:"places"`
	Epoch  osdmap.Epoch     `msgpack:"epoch"`
	Free   uint64           `msgpack:"free"`
	Total  uint64           `msgpack:"total"`
	// Waiting says that the monitor's reserve is spent, and Clock is its time of day in Unix nanoseconds.
	Waiting bool  `msgpack:"waiting"`
	Clock   int64 `msgpack:"clock"`
}

// sighting is the card from a visit.
type sighting struct {
	card
	at time.Time
	// skew is the least by which the other's clock is ahead of ours, given how long the answer took.
	skew time.Duration
}

func (d *daemon) card() card {
	free, total := d.reserve.Space()
	return card{d.book.places(), d.machine.History().Map.Epoch, free, total, d.reserve.Waiting(), wallclock.Now().UnixNano()}
}

// takeCard answers a visit.
func (d *daemon) takeCard(conn *transport.Conn, header []byte) error {
	if conn.Peer().Role != auth.Monitor {
		return errors.New("only monitors exchange cards")
	}
	var theirs card
	if err := codec.Unmarshal(header, &theirs); err != nil {
		return err
	}
	d.book.merge(theirs.Places)
	d.mu.Lock()
	d.visitedBy[strings.TrimPrefix(conn.Peer().Name, "mon.")] = time.Now()
	d.mu.Unlock()
	_ = conn.Send(kindCard, d.card())
	return nil
}

// sighting returns the last news of a monitor, if that is recent. It does no I/O.
func (d *daemon) sighting(name string) (sighting, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	seen, known := d.sightings[name]
	if !known || time.Since(seen.at) > cardLife {
		return sighting{}, false
	}
	return seen, true
}

func (d *daemon) noteSighting(name string, seen sighting) {
	d.mu.Lock()
	defer d.mu.Unlock()
	seen.at = time.Now()
	d.sightings[name] = seen
}

// keepInTouch makes the visits. A follower needs none: it is visited.
func (d *daemon) keepInTouch() {
	var visited time.Time
	for ticks := time.Tick(searchEvery); ; {
		select {
		case <-ticks:
		case <-d.life.Done():
			return
		}
		lost, due := !d.member.HasLeader(), time.Since(visited) >= visitEvery
		if due {
			visited = time.Now()
			d.reserve.Refill()
			d.noteSighting(d.initial.Name, sighting{card: d.card()})
		}
		if lost || due && d.office.Load() != nil {
			d.visitAll(&d.workers, visitTimeout, lost)
		}
		if due && d.office.Load() != nil && d.suspectsRecovery() {
			d.workers.Go(func() { d.askOSDs(d.life, false) })
		}
		d.saveBook()
	}
}

func (d *daemon) saveBook() {
	if err := d.reserve.Try(func() error { return d.book.save(d.dir) }); err != nil {
		d.logger.Debug("the monitors' addresses were not saved", "error", err)
	}
}

// visitAll starts a visit to each other monitor that is not being visited. One that is lost also tries the
// addresses that it was given, and monitors that it has only heard of.
func (d *daemon) visitAll(visits *sync.WaitGroup, timeout time.Duration, lost bool) {
	var addresses []string
	for _, member := range d.book.members() {
		addresses = append(addresses, member.Addr)
	}
	if lost {
		addresses = append(addresses, d.seeds...)
		for _, heard := range d.book.places() {
			addresses = append(addresses, heard.Addr)
		}
	}
	slices.Sort(addresses)
	for _, address := range slices.Compact(addresses) {
		if _, busy := d.visiting.LoadOrStore(address, true); busy || address == d.self.Addr {
			continue
		}
		visits.Go(func() {
			defer d.visiting.Delete(address)
			ctx, cancel := context.WithTimeout(d.life, timeout)
			defer cancel()
			d.weighRefusal(d.visit(ctx, address))
		})
	}
}

// weighRefusal stops this monitor if a daemon says that it has been removed. Each of two monitors that were
// recovered separately would say so of the other, so the word of one that we have retired does not count.
func (d *daemon) weighRefusal(err error) {
	by, _ := transport.RefusedBy(err)
	if errors.Is(err, auth.ErrRevoked) && !d.book.retired(strings.TrimPrefix(by.Name, "mon.")) && d.admit(by) == nil {
		d.retire(fmt.Sprintf("%s says so", by.Name))
	}
}

func (d *daemon) visit(ctx context.Context, address string) error {
	other, err := d.consult(ctx, address, auth.Identity{Role: auth.Monitor})
	if err != nil {
		return err
	}
	defer other.conn.Close()
	var seen sighting
	ours := d.card()
	if err := other.ask(ctx, kindCard, ours, &seen.card); err != nil {
		return err
	}
	if d.admit(other.conn.Grant()) != nil {
		return nil
	}
	seen.skew = time.Duration(seen.Clock - min(max(seen.Clock, ours.Clock), wallclock.Now().UnixNano()))
	d.book.merge(seen.Places)
	d.noteSighting(strings.TrimPrefix(other.conn.Peer().Name, "mon."), seen)
	return nil
}

// consultation is a connection on which each frame that we send is answered by one.
type consultation struct {
	conn    *transport.Conn
	answers chan []byte
}

func (d *daemon) consult(ctx context.Context, address string, want auth.Identity) (_ *consultation, err error) {
	// An instance of its own keeps it from replacing another connection of this monitor's.
	config := d.transport
	config.Instance = rand.Uint64()
	c := &consultation{answers: make(chan []byte, 1)}
	c.conn, err = transport.Dial(ctx, address, want, config, c)
	return c, err
}

func (c *consultation) ask(ctx context.Context, kind uint16, question, answer any) error {
	if err := c.conn.Send(kind, question); err != nil {
		return err
	}
	select {
	case header, open := <-c.answers:
		if !open {
			return transport.ErrClosed
		}
		return codec.Unmarshal(header, answer)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *consultation) Frame(_ *transport.Conn, frame transport.Frame) {
	frame.Payload.Release()
	select {
	case c.answers <- slices.Clone(frame.Header):
	default:
	}
}

func (c *consultation) Closed(*transport.Conn, error) { close(c.answers) }
