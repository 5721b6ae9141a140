package monclient

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/codec"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
)

const (
	// quorumPatience is the default of Config.Patience. It lets a command say within 10 s that there is no quorum.
	quorumPatience = 8 * time.Second
	retryPause     = 25 * time.Millisecond
)

var (
	// ErrNoQuorum means that no monitor leads. A change that failed with it may still take effect.
	ErrNoQuorum = errors.New("the monitors have no quorum")
	// ErrDenied means that the credential does not allow the call.
	ErrDenied = errors.New("permission denied")
	// ErrNotFound means that the epoch or pool to be read does not exist.
	ErrNotFound = errors.New("not found")
	// ErrClosed means that the Client has been closed.
	ErrClosed = errors.New("the connection to the monitors is closed")
)

type answer struct {
	Answer
	payload []byte
}

// refused is a monitor's refusal, in its own words.
type refused struct{ Answer }

func (r refused) Error() string { return r.Reason }

func (r refused) Unwrap() error {
	switch r.Refusal {
	case RefusalDenied:
		return ErrDenied
	case RefusalNotFound:
		return ErrNotFound
	case RefusalPoolExists:
		return osdmap.ErrPoolExists
	case RefusalSnapshotExists:
		return osdmap.ErrSnapshotExists
	case RefusalNoSnapshot:
		return osdmap.ErrNoSnapshot
	case RefusalNameTaken:
		return ErrNameTaken
	}
	return nil
}

// call sends a call to one leader after another until one answers it.
func (c *Client) call(ctx context.Context, call Call, payload []byte) (answer, error) {
	giveUp := time.Now().Add(cmp.Or(c.config.Patience, quorumPatience))
	call.ID = rand.Text()
	for {
		current, changed := c.currentLeader()
		var pause <-chan time.Time
		switch hopeless := c.hopeless(); {
		case hopeless != nil:
			return answer{}, hopeless
		case current != nil:
			result, err := c.ask(ctx, current, changed, call, payload)
			if err != nil || result.Refusal == "" {
				return result, err
			}
			if result.Refusal != RefusalRetry {
				return result, refused{result.Answer}
			}
			pause = time.After(retryPause)
		case time.Now().Before(giveUp):
			pause = time.After(time.Until(giveUp))
		default:
			return answer{}, c.noQuorum()
		}
		select {
		case <-changed:
		case <-pause:
		case <-c.life.Done():
			return answer{}, ErrClosed
		case <-ctx.Done():
			if current == nil {
				return answer{}, fmt.Errorf("%w: %w", ctx.Err(), c.noQuorum())
			}
			return answer{}, unanswered(ctx)
		}
	}
}

// lateLeader is a deadline that has passed while a monitor led.
type lateLeader struct{}

func (lateLeader) Error() string {
	return "the lead monitor has not answered in time, and a change may still take effect: check its machine's load and disk, and try again"
}

func (lateLeader) Unwrap() error { return context.DeadlineExceeded }

func unanswered(ctx context.Context) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return lateLeader{}
	}
	return ctx.Err()
}

// ask makes one attempt. Whatever ends it without an answer counts as a request to retry.
func (c *Client) ask(ctx context.Context, current *leader, changed <-chan struct{}, call Call, payload []byte) (answer, error) {
	answered := make(chan answer, 1)
	c.mu.Lock()
	current.answers[call.ID] = answered
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(current.answers, call.ID)
	}()

	for slots := c.slots; ctx.Err() == nil; {
		select {
		case slots <- struct{}{}:
			defer func() { <-c.slots }()
			slots = nil
			if err := sendCall(current.conn, call, payload); err != nil && !errors.Is(err, transport.ErrClosed) {
				return answer{}, fmt.Errorf("sending %q to the monitors: %w", call.Verb, err)
			}
		case result := <-answered:
			return result, nil
		case <-changed:
			return answer{Answer: Answer{Refusal: RefusalRetry}}, nil
		case <-ctx.Done():
		}
	}
	return answer{}, unanswered(ctx)
}

func sendCall(conn *transport.Conn, call Call, payload []byte) error {
	if len(payload) == 0 {
		return conn.Send(KindCall, call)
	}
	// The caller gets its bytes back when the call is cancelled, which may be before they have been sent.
	copied := buffer.Get(len(payload))
	defer copied.Release()
	copy(copied.Bytes(), payload)
	return conn.Send(KindCall, call, copied)
}

func (c *Client) takeAnswer(conn *transport.Conn, header, payload []byte) error {
	result := answer{payload: payload}
	if err := codec.Unmarshal(header, &result.Answer); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.leader != nil && c.leader.conn == conn {
		select {
		case c.leader.answers[result.ID] <- result:
		default:
		}
	}
	return nil
}

func (c *Client) noQuorum() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	missing, of := c.missingLocked()
	if of == 0 {
		return fmt.Errorf("%w: no monitor's address is known", ErrNoQuorum)
	}
	var causes []string
	for _, monitor := range missing {
		name, cause := "mon."+monitor.Name, errSilent.Error()
		if monitor.Name == "" {
			name = "the monitor"
		}
		switch link := c.links[monitor.Addr]; {
		case link == nil || errors.Is(link.err, context.DeadlineExceeded):
		case transport.IsRefused(link.err):
			cause = "it is not running"
		default:
			cause = link.err.Error()
		}
		causes = append(causes, fmt.Sprintf("%s at %s is missing (%s)", name, monitor.Addr, cause))
	}
	for _, address := range slices.Sorted(maps.Keys(c.links)) {
		if link := c.links[address]; link.conn != nil && link.trouble != "" {
			causes = append(causes, fmt.Sprintf("mon.%s says that %s", link.name, link.trouble))
		}
	}
	answering, needed := of-len(missing), of/2+1
	if answering >= needed {
		causes = append(causes, "check the network between them, and their logs")
		return fmt.Errorf("%w: %d of %d answer, but they have elected no leader; %s", ErrNoQuorum, answering, of, strings.Join(causes, "; "))
	}
	return fmt.Errorf("%w: %d of %d must run, and %d can be reached; %s; start them with `shoal up` or `shoal daemon start NAME`; "+
		"if they are lost for good, run `shoal mon recover` on a machine whose monitor is left",
		ErrNoQuorum, needed, of, answering, strings.Join(causes, "; "))
}
