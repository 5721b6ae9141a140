package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"shoal/cmd/shoal/internal/supervisor"
)

const (
	maxControlConnections = 64
	// messagePatience bounds the reading of a request and the writing of a reply.
	messagePatience = 2 * time.Second
)

// controlServer answers the control socket.
type controlServer struct {
	node     *node
	listener *net.UnixListener
	workers  sync.WaitGroup

	// stop begins the shutdown. When that is over, outcome is set and stopped is closed.
	stop    func()
	stopped chan struct{}
	outcome Reply
}

func (n *node) listen(ctx context.Context, stop func()) (*controlServer, error) {
	server := &controlServer{node: n, stop: stop, stopped: make(chan struct{})}
	_ = os.Remove(n.dir.Path("run", socketName))
	err := n.dir.withReserve(func() error {
		return n.dir.withSocket(func(addr *net.UnixAddr) (err error) {
			server.listener, err = net.ListenUnix("unix", addr)
			return err
		})
	})
	if err != nil {
		return nil, fmt.Errorf("cannot make the control socket in %s (%w): choose a directory on a local file system", n.dir, err)
	}
	// The name under which it was made is no longer valid.
	server.listener.SetUnlinkOnClose(false)
	server.workers.Go(func() { server.accept(ctx) })
	return server, nil
}

func (s *controlServer) close(outcome Reply) {
	s.outcome = outcome
	close(s.stopped)
	s.listener.Close()
	s.workers.Wait()
	_ = os.Remove(s.node.dir.Path("run", socketName))
}

func (s *controlServer) accept(ctx context.Context) {
	room := make(chan struct{}, maxControlConnections)
	for {
		conn, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.node.Logger.Warn("cannot accept on the control socket", "error", err)
			time.Sleep(messagePatience)
			continue
		}
		room <- struct{}{}
		s.workers.Go(func() {
			defer func() { <-room }()
			defer conn.Close()
			var asked request
			_ = conn.SetDeadline(time.Now().Add(messagePatience))
			if json.NewDecoder(io.LimitReader(conn, maxMessageSize)).Decode(&asked) != nil {
				return
			}
			reply, err := s.answer(ctx, asked)
			if err != nil {
				reply.fail(err.Error())
			}
			_ = conn.SetDeadline(time.Now().Add(messagePatience))
			_ = json.NewEncoder(conn).Encode(reply)
		})
	}
}

func (s *controlServer) answer(ctx context.Context, asked request) (Reply, error) {
	// Stopping is understood in every version, since it is how a supervisor is upgraded.
	if asked.Verb == down {
		s.stop()
		<-s.stopped
		return s.outcome, nil
	}
	if asked.Version > controlVersion {
		return Reply{}, errOlder
	}
	if asked.Verb == List {
		return Reply{Daemons: s.node.daemons.List()}, nil
	}
	select {
	case <-s.node.started:
	case <-ctx.Done():
	}
	if ctx.Err() != nil {
		return Reply{}, supervisor.ErrClosed
	}
	switch asked.Verb {
	case Follow:
		return Reply{}, s.node.follow(ctx)
	case move:
		return s.node.move(ctx, asked.Move)
	}
	return s.node.change(ctx, asked)
}

var errOlder = errors.New("the supervisor is an older shoal than this command: run `shoal down` and `shoal up`")

// change carries out a request about one daemon.
func (n *node) change(ctx context.Context, asked request) (reply Reply, err error) {
	var daemon *supervisor.Daemon
	switch subject := string(asked.Subject); asked.Verb {
	case AddDisk:
		daemon, err = n.addDisk(ctx, subject)
	case replaceDisk:
		daemon, err = n.replaceDisk(ctx, asked.OSD, subject, asked.Erase)
	case AddMonitor:
		daemon, err = n.addWantedMonitor(ctx)
	case Start, Stop, Kill, Pull, Plug:
		daemon, err = n.daemons.Find(subject)
	default:
		err = errOlder
	}
	if err != nil {
		return reply, err
	}
	switch asked.Verb {
	case Stop:
		reply, err = describeEnd(daemon.Stop(syscall.SIGTERM))
	case Kill:
		reply, err = describeEnd(daemon.Stop(syscall.SIGKILL))
	case Pull:
		reply, err = n.pull(ctx, daemon)
	case Plug:
		reply, err = n.plug(ctx, daemon)
	default:
		reply, err = startAndAwait(ctx, daemon)
	}
	reply.Daemons = []supervisor.Status{daemon.Status()}
	return reply, err
}

func describeEnd(end supervisor.End) (reply Reply, err error) {
	if end.Aftermath != nil {
		reply.Notes = []string{end.Aftermath.Error()}
	}
	if end.Failure != nil {
		err = fmt.Errorf("%s did not stop cleanly: %w", end.Name, end.Failure)
	}
	return reply, err
}

func startAndAwait(ctx context.Context, daemon *supervisor.Daemon) (Reply, error) {
	if err := daemon.Start(); err != nil {
		return Reply{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, QuorumPatience)
	defer cancel()
	err := awaitDaemon(ctx, daemon)
	if errors.Is(err, errSlow) {
		return Reply{Notes: []string{err.Error()}}, nil
	}
	return Reply{}, err
}
