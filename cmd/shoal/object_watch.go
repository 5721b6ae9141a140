package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/client"
	"shoal/cluster/wire"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/units"
)

// clientName spells a client's id as text, since JSON readers round numbers of 64 bits.
func clientName(id uint64) string { return fmt.Sprintf("client.%016x", id) }

func describeWatcher(w client.Watcher) fields {
	return fields{"client": clientName(w.Client), "credential": w.Name, "session": w.Session}
}

func spellWatcher(w client.Watcher) string {
	if w.Session != 0 {
		return fmt.Sprintf("%s (%s, session %d)", clientName(w.Client), display.Name(w.Name), w.Session)
	}
	return fmt.Sprintf("%s (%s)", clientName(w.Client), display.Name(w.Name))
}

func describeWatchers(watchers []client.Watcher) []fields {
	described := []fields{}
	for _, w := range watchers {
		described = append(described, describeWatcher(w))
	}
	return described
}

func (o *objectCommands) watchCommand() *cobra.Command {
	var reply string
	command := leaf("watch POOL NAME", "Print an object's notifications until interrupted", "shoal object watch data report --reply seen",
		o.on(func(ctx context.Context, t target, _ []string) error { return o.watch(ctx, t, reply) }))
	command.Long = "Prints a line, or a JSON object, for each notification. The object need not exist, and changes to it notify nobody."
	command.Flags().StringVar(&reply, "reply", "", "answer each notification with `TEXT`")
	return command
}

func (o *objectCommands) watch(ctx context.Context, t target, reply string) error {
	if len(reply) > wire.MaxAck {
		return usagef("a reply has at most %d bytes", wire.MaxAck)
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	heard := make(chan client.Notification)
	_, err := t.pool.Watch(ctx, t.name, func(n client.Notification) []byte {
		heard <- n
		return []byte(reply)
	})
	if err != nil {
		return err
	}
	note("watching %s as %s", display.Name(t.name.Name), clientName(t.cluster.ID()))
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case n := <-heard:
			err = o.showNotification(n)
		}
	}
	return err
}

func (o *objectCommands) showNotification(n client.Notification) error {
	if n.Err != nil {
		return fmt.Errorf("the watch has ended: %w", n.Err)
	}
	value := fields{"missed": true}
	if !n.Missed {
		value = withBytes(describeWatcher(n.From), "data", string(n.Data))
	}
	err := o.report(value, func() {
		if n.Missed {
			o.line("some notifications may have been missed")
		} else {
			o.line("%s: %s", spellWatcher(n.From), display.Name(string(n.Data)))
		}
	})
	if err != nil {
		return err
	}
	return o.out.Flush()
}

func (o *objectCommands) notifyCommand() *cobra.Command {
	timeout := units.Duration(10 * time.Second)
	command := leaf("notify POOL NAME [MESSAGE]", "Send a message, or standard input, to an object's watchers", "shoal object notify data report changed",
		o.on(func(ctx context.Context, t target, args []string) (err error) {
			var message []byte
			if len(args) > 0 {
				message = []byte(args[0])
			} else if message, err = io.ReadAll(io.LimitReader(os.Stdin, wire.MaxNotification+1)); err != nil {
				return err
			}
			return o.notify(ctx, t, message, time.Duration(timeout))
		}))
	command.Long = "Prints the watchers' answers, and fails if one gives none in time."
	command.Flags().Var(&timeout, "timeout", "wait this long for the answers; 0 awaits none")
	return command
}

func (o *objectCommands) notify(ctx context.Context, t target, message []byte, timeout time.Duration) error {
	result, err := t.pool.Notify(ctx, t.name, message, timeout)
	if err != nil {
		return err
	}
	acks := []fields{}
	for _, ack := range result.Acks {
		acks = append(acks, withBytes(describeWatcher(ack.Watcher), "data", string(ack.Data)))
	}
	err = o.report(fields{"acks": acks, "silent": describeWatchers(result.Silent)}, func() {
		for _, ack := range result.Acks {
			o.line("%s answered %s", spellWatcher(ack.Watcher), display.Name(string(ack.Data)))
		}
		for _, w := range result.Silent {
			o.line("%s has not answered", spellWatcher(w))
		}
		if len(acks)+len(result.Silent) == 0 {
			note("nobody watches %s", display.Name(t.name.Name))
		}
	})
	if err == nil && timeout > 0 && len(result.Silent) > 0 {
		return fmt.Errorf("%d of %d watchers gave no answer within %s: --timeout allows them longer", len(result.Silent), len(result.Silent)+len(acks), timeout)
	}
	return err
}

func (o *objectCommands) watchers(ctx context.Context, t target, _ []string) error {
	watchers, err := t.pool.Watchers(ctx, t.name)
	if err != nil {
		return err
	}
	return o.report(describeWatchers(watchers), func() {
		for _, w := range watchers {
			o.line("%s", spellWatcher(w))
		}
	})
}
