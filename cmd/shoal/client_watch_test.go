package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cluster/wire"
)

// receive returns the next value from a channel, or fails the test at the context's end.
func receive[T any](ctx context.Context, t *testing.T, what string, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-ctx.Done():
		t.Fatalf("gave up waiting for %s", what)
	}
	return value
}

// share runs a subtest on a cluster that others use too.
func (c *cluster) share(name string, check func(*cluster)) {
	c.t.Run(name, func(t *testing.T) {
		shared := *c
		shared.t = t
		check(&shared)
	})
}

func TestWatchesAndSessions(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--no-mount", "--mons", "1")
	c.share("answers", checkNotifyGathersAnswers)
	c.share("overflow", checkSlowWatcherIsToldWhatItMissed)
	c.share("limits", checkWatchLimits)
	c.share("sessions", checkEndedSessionIsFenced)
	c.share("failover", checkWatchesOutliveTheirPrimary)
}

func checkNotifyGathersAnswers(c *cluster) {
	ctx, watcher, watched := c.connect()
	_, notifier, pool := c.connect()
	name := object.Name{Namespace: "n", Name: "absent"}
	echo, err := watched.Watch(ctx, name, func(n client.Notification) []byte { return fmt.Appendf(nil, "%s from %x", n.Data, n.From.Client) })
	c.must(err)
	answers, err := pool.Notify(ctx, name, []byte("hello"), patience)
	c.must(err)
	if want := fmt.Sprintf("hello from %x", notifier.ID()); len(answers.Acks) != 1 || string(answers.Acks[0].Data) != want ||
		answers.Acks[0].Client != watcher.ID() || answers.Silent != nil {
		c.t.Errorf("the answers are %+v, want %q", answers, want)
	}

	entered := make(chan struct{}, 3)
	_, err = watched.Watch(ctx, name, func(client.Notification) []byte { entered <- struct{}{}; <-ctx.Done(); return nil })
	c.must(err)
	echo.Close()
	c.until("the closed watch is gone", func() bool {
		watchers, err := pool.Watchers(ctx, name)
		c.must(err)
		return len(watchers) == 1
	})
	if answers, err = pool.Notify(ctx, name, nil, time.Millisecond); err != nil || len(answers.Silent) != 1 || answers.Acks != nil {
		c.t.Errorf("a watcher that does not answer gave %+v, %v", answers, err)
	}
	receive(ctx, c.t, "the handler", entered)

	// This wait is longer than the context's life, so only the watcher's going can end it.
	defer time.AfterFunc(50*time.Millisecond, watcher.Close).Stop()
	if answers, err = pool.Notify(ctx, name, nil, wire.MaxNotifyTimeout); err != nil || answers.Acks != nil {
		c.t.Errorf("a watcher that went away gave %+v, %v", answers, err)
	}
}

func checkSlowWatcherIsToldWhatItMissed(c *cluster) {
	const sent = 1100
	ctx, _, pool := c.connect()
	name, release, missed := object.Named("slow"), make(chan struct{}), make(chan []string, 1)
	var seen, want []string
	_, err := pool.Watch(ctx, name, func(n client.Notification) []byte {
		if <-release; n.Missed {
			missed <- seen
		}
		seen = append(seen, string(n.Data))
		return nil
	})
	c.must(err)
	for index := range sent {
		want = append(want, fmt.Sprint(index))
		_, err := pool.Notify(ctx, name, []byte(want[index]), 0)
		c.must(err)
	}
	close(release)
	if got := receive(ctx, c.t, "word of the loss", missed); len(got) < 1024 || len(got) >= sent || !slices.Equal(got[:1024], want[:1024]) {
		c.t.Errorf("%d notifications came before word of the loss: %.100q", len(got), got)
	}
}

func checkWatchLimits(c *cluster) {
	ctx, connection, _ := c.connect()
	c.run("osd", "pool", "create", "brief", "1")
	pool, err := connection.Pool(ctx, "brief")
	c.must(err)
	name, ended := object.Named("crowded"), make(chan error, wire.MaxWatchesPerObject)
	handler := func(n client.Notification) []byte {
		if n.Err != nil {
			ended <- n.Err
		}
		return bytes.Repeat([]byte("a"), wire.MaxAck)
	}
	for range wire.MaxWatchesPerObject {
		_, err := pool.Watch(ctx, name, handler)
		c.must(err)
	}
	if _, err := pool.Watch(ctx, name, handler); !errors.Is(err, object.ErrTooLarge) {
		c.t.Errorf("one watch too many gave %v", err)
	}
	if _, err := pool.Notify(ctx, name, make([]byte, wire.MaxNotification+1), 0); !errors.Is(err, object.ErrTooLarge) {
		c.t.Errorf("too long a notification gave %v", err)
	}
	answers, err := pool.Notify(ctx, name, make([]byte, 1024), patience)
	if c.must(err); len(answers.Acks) != wire.MaxWatchesPerObject {
		c.t.Errorf("%d watchers answered and %d did not", len(answers.Acks), len(answers.Silent))
	}
	c.run("osd", "pool", "rm", "brief", "--yes")
	for range wire.MaxWatchesPerObject {
		if err := receive(ctx, c.t, "the end of a watch", ended); !errors.Is(err, object.ErrNoPool) {
			c.t.Fatalf("removing the pool ended a watch with %v", err)
		}
	}
}

func checkEndedSessionIsFenced(c *cluster) {
	ctx, holder, pool := c.connect()
	_, other, otherPool := c.connect()
	name, change := object.Named("locked"), func() *object.Op { return object.NewOp().Append([]byte("x")) }
	session, err := holder.OpenSession(ctx)
	c.must(err)
	if !session.Valid() || !holder.Map().SessionLive(session.ID()) {
		c.t.Fatal("a new session is not live")
	}
	_, err = pool.In(session).Do(ctx, name, change())
	c.must(err)
	watch, err := pool.In(session).Watch(ctx, name, func(client.Notification) []byte { return nil })
	c.must(err)
	if _, err := otherPool.In(session).Do(ctx, name, change()); !errors.Is(err, object.ErrDenied) {
		c.t.Errorf("a change in another client's session gave %v", err)
	}

	_, err = other.Monitors().Block(ctx, fmt.Sprint(session.ID()))
	c.must(err)
	c.must(other.AwaitSessionEnd(ctx, session.ID()))
	if watchers, err := otherPool.Watchers(ctx, name); err != nil || watchers != nil {
		c.t.Errorf("an ended session still has the watches %v (%v)", watchers, err)
	}
	if _, err := pool.In(session).Do(ctx, name, change()); !errors.Is(err, object.ErrFenced) {
		c.t.Errorf("a change in an ended session gave %v", err)
	}
	receive(ctx, c.t, "the end of the session", session.Done())
	if receive(ctx, c.t, "the end of its watch", watch.Done()); session.Valid() || !errors.Is(watch.Err(), object.ErrFenced) {
		c.t.Errorf("the ended session is valid, or its watch ended with %v", watch.Err())
	}
	c.expectObject("data", name.Name, "x")

	_, err = other.Monitors().Block(ctx, "127.0.0.1")
	c.must(err)
	c.must(holder.Refresh(ctx))
	if _, err := pool.Do(ctx, name, change()); !errors.Is(err, object.ErrFenced) {
		c.t.Errorf("a change from a blocklisted address gave %v", err)
	}
	_, err = other.Monitors().Unblock(ctx, "127.0.0.1")
	c.must(err)

	session, err = holder.OpenSession(ctx)
	c.must(err)
	_, err = pool.In(session).Do(ctx, name, change())
	c.must(err)
	holder.Close()
	if c.must(other.Refresh(ctx)); !other.Map().SessionEnded(session.ID()) {
		c.t.Error("a session outlived the closing of its client")
	}
}

// Each watcher follows a counter by the documented recipe, and has to reach its last value whatever is lost.
func checkWatchesOutliveTheirPrimary(c *cluster) {
	const watches, counters, rounds = 3000, 24, 6
	ctx, _, watched := c.connect()
	_, _, pool := c.connect()
	var seen [counters]atomic.Int64
	var missed atomic.Int64
	name := func(index int) object.Name { return object.Named(fmt.Sprint("counter", index)) }
	for index := range watches {
		_, err := watched.Watch(ctx, name(index), func(n client.Notification) []byte {
			if n.Missed {
				missed.Add(1)
			}
			if index < counters {
				if result, err := watched.Do(ctx, name(index), object.NewOp().Stat()); err == nil {
					seen[index].Store(result.Size)
				}
			}
			return nil
		})
		c.must(err)
	}
	for round := range rounds {
		c.run("daemon", []string{"kill", "start"}[round%2], osdName(round/2))
		for index := range counters {
			_, err := pool.Do(ctx, name(index), object.NewOp().Append([]byte("x")))
			c.must(err)
			_, err = pool.Notify(ctx, name(index), nil, 0)
			c.must(err)
		}
		for index := range counters {
			c.until(fmt.Sprintf("watcher %d has seen round %d", index, round), func() bool { return seen[index].Load() == int64(round+1) })
		}
	}
	if missed.Load() == 0 {
		c.t.Error("no watcher heard of a failover")
	}
	for index := range watches {
		c.until(fmt.Sprintf("watch %d is registered once", index), func() bool {
			watchers, err := pool.Watchers(ctx, name(index))
			c.must(err)
			return len(watchers) == 1
		})
	}
}
