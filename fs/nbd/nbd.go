// Package nbd serves volumes over the Network Block Device protocol. docs/block.md says what clients see.
//
// A write is answered only once it is durable. A client that reconnects does not repeat the writes that it
// was told had succeeded, so anything less would lose them silently when the server is restarted.
package nbd

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sync/semaphore"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
	"shoal/fs"
)

const (
	// maxConnections bounds the clients. Further ones wait to be accepted.
	maxConnections = 256
	// maxRequests bounds one connection's requests in progress.
	maxRequests = 128
	// maxPiece is how much of a request's data is in memory at once. A longer one is served piece by piece.
	maxPiece = 4 << 20
	// connectionMemory bounds the data in progress for one connection, and serverMemory for all. exportMemory keeps
	// the writers of a volume whose PGs are down from holding up the other volumes.
	connectionMemory = 32 << 20
	exportMemory     = 64 << 20
	serverMemory     = 128 << 20
	// handshakePatience bounds all the client's part of a handshake.
	handshakePatience = 30 * time.Second
	// transferPatience is how long a client may hold memory by not sending or not taking a piece.
	transferPatience = 2 * time.Minute
	acceptPause      = 100 * time.Millisecond
)

// Config is what a server needs.
type Config struct {
	// Files should have been made with fs.Options.Gateway.
	Files *fs.FS
	// Credential is shown to clients that start TLS, and recognises theirs. Map says what each may do.
	// Without the two there is no TLS.
	Credential *auth.Credential
	Map        func() *osdmap.Map
	// Logger defaults to slog.Default.
	Logger *slog.Logger
}

type server struct {
	Config
	// needsTLS says that other machines can reach the listener.
	needsTLS bool
	memory   *semaphore.Weighted
	exports  exports
}

// Serve answers clients until ctx ends, and closes the listener. Unless that is on loopback or a Unix socket,
// clients must start TLS with a credential of the cluster. Otherwise one that does not may use every file.
func Serve(ctx context.Context, listener net.Listener, config Config) error {
	defer listener.Close()
	config.Logger = cmp.Or(config.Logger, slog.Default())
	s := &server{Config: config, needsTLS: !isLocal(listener.Addr()), memory: semaphore.NewWeighted(serverMemory)}
	if s.needsTLS && !s.offersTLS() {
		return errors.New("an NBD server that other machines can reach needs a credential, for TLS")
	}
	var connections sync.WaitGroup
	defer connections.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	limited := netutil.LimitListener(listener, maxConnections)
	context.AfterFunc(ctx, func() { limited.Close() })
	for {
		switch socket, err := limited.Accept(); {
		case err == nil:
			connections.Go(func() { s.serve(ctx, socket) })
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default:
			s.Logger.Warn("cannot accept a client", "error", err)
			time.Sleep(acceptPause)
		}
	}
}

func isLocal(addr net.Addr) bool {
	tcp, isTCP := addr.(*net.TCPAddr)
	return addr.Network() == "unix" || isTCP && tcp.IP.IsLoopback()
}

func (s *server) offersTLS() bool { return s.Credential != nil && s.Map != nil }

// connection is one client.
type connection struct {
	*server
	logger *slog.Logger
	socket net.Conn
	in     *bufio.Reader
	out    *bufio.Writer
	// hangUp ends the connection, and the waits of its requests.
	hangUp context.CancelCauseFunc

	negotiated
	// grant is nil without TLS.
	grant *auth.Grant
	// export, its size and readOnly are set when the handshake ends.
	export   *export
	size     uint64
	readOnly bool

	// replying is held while a reply, or a chunk of one, is written.
	replying sync.Mutex
	own      *semaphore.Weighted
}

func (s *server) serve(life context.Context, socket net.Conn) {
	ctx, hangUp := context.WithCancelCause(life)
	defer hangUp(nil)
	context.AfterFunc(ctx, func() { socket.Close() })
	c := &connection{server: s, logger: s.Logger.With("client", socket.RemoteAddr().String()), hangUp: hangUp, own: semaphore.NewWeighted(connectionMemory)}
	c.use(socket)
	err := c.handshake(ctx)
	if c.export != nil {
		if err == nil {
			err = c.transmit(ctx, life)
		}
		s.exports.release(life, c.export, c.logger)
	}
	if err = cmp.Or(context.Cause(ctx), err); err != nil && !errors.Is(err, io.EOF) && life.Err() == nil {
		c.logger.Warn("the connection has ended", "error", err)
	}
}

func (c *connection) use(socket net.Conn) {
	const buffered = 64 << 10
	c.socket, c.in, c.out = socket, bufio.NewReaderSize(socket, buffered), bufio.NewWriterSize(socket, buffered)
}

func (c *connection) startTLS(ctx context.Context) error {
	if c.in.Buffered() > 0 {
		return errors.New("the client sent more before TLS had begun")
	}
	secured := tls.Server(c.socket, c.Credential.ServerConfig())
	if err := secured.HandshakeContext(ctx); err != nil {
		return err
	}
	grant, err := auth.PeerGrant(secured.ConnectionState())
	c.grant, c.negotiated = &grant, negotiated{zeroless: c.zeroless}
	c.use(secured)
	return err
}

// permit says why the client may not use a pool. It is asked at every request, so that a revocation takes effect.
func (c *connection) permit(pool osdmap.PoolID, write bool) error {
	if c.grant == nil {
		return nil
	}
	current := c.Map()
	if remote, err := netip.ParseAddrPort(c.socket.RemoteAddr().String()); err == nil && current.Blocklisted(remote.Addr()) {
		return errors.New("this address is on the cluster's blocklist")
	}
	return cmp.Or(current.Admit(*c.grant), current.Permits(*c.grant, pool, write))
}

// poolNamed returns zero if there is none, which only a credential for all pools is permitted.
func (c *connection) poolNamed(name string) osdmap.PoolID {
	if c.Map != nil {
		if pool := c.Map().PoolNamed(name); pool != nil {
			return pool.ID
		}
	}
	return 0
}
