// Package s3 serves the files of package fs over the S3 protocol: a bucket is a pool, and a key is a path.
//
// Invariants:
//   - A body is written to a file with no name, which gets its key only when all of it is verified and durable.
//   - The objects of a bucket are its regular files, and the directories that were put as keys. No symbolic link
//     is followed, and a directory with no object under it does not show.
//   - A gateway keeps nothing of its own, so any number may serve a cluster and any may be killed.
//   - A parameter or header that could change the meaning of a call is either honoured or refused.
package s3

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sync/semaphore"

	"shoal/cluster/monclient"
	"shoal/fs"
)

const (
	maxConnections = 1024
	// maxActive bounds the requests that are being served. The others wait with their bodies unread.
	maxActive      = 128
	maxHeaderBytes = 32 << 10

	headerTimeout = 10 * time.Second
	// clientTimeout is how long a client may stay silent, or leave a reply unread.
	clientTimeout = time.Minute
	// stallTimeout ends a request that makes no progress, so that one PG that is down cannot take every slot for good.
	stallTimeout = 5 * time.Minute
	// stopTimeout is how long requests get to finish when the gateway stops.
	stopTimeout = 5 * time.Second
)

// KeySource is where a gateway learns of keys. A *monclient.Client with an admin's credential is one.
type KeySource interface {
	S3Secrets(ctx context.Context) ([]monclient.S3Secret, error)
}

// Config says what a gateway serves.
type Config struct {
	// Files must have been made with fs.Options.Gateway.
	Files *fs.FS
	Keys  KeySource
	// TLS, unless nil, has the certificate with which to serve HTTPS.
	TLS *tls.Config
	// Logger defaults to slog.Default.
	Logger *slog.Logger

	// heartbeat replaces defaultHeartbeat in tests.
	heartbeat time.Duration
}

type gateway struct {
	files  *fs.FS
	keys   *keyring
	logger *slog.Logger
	// life ends when requests have had their time to finish.
	life      context.Context
	active    *semaphore.Weighted
	decoding  *semaphore.Weighted
	heartbeat time.Duration
}

// Serve answers requests until ctx ends, gives those under way 5 seconds, and returns nil. It closes the listener,
// but not the files.
func Serve(ctx context.Context, listener net.Listener, config Config) error {
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	logger := cmp.Or(config.Logger, slog.Default())
	g := &gateway{
		files: config.Files, keys: newKeyring(config.Keys, logger), logger: logger, life: life,
		active: semaphore.NewWeighted(maxActive), decoding: semaphore.NewWeighted(maxDecoding), heartbeat: cmp.Or(config.heartbeat, defaultHeartbeat),
	}
	var workers sync.WaitGroup
	workers.Go(func() { g.keys.run(life) })

	if listener = netutil.LimitListener(listener, maxConnections); config.TLS != nil {
		listener = tls.NewListener(listener, config.TLS)
	}
	server := &http.Server{
		Handler: g, Protocols: new(http.Protocols), MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: headerTimeout, IdleTimeout: clientTimeout,
		BaseContext: func(net.Listener) context.Context { return life }, ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelInfo),
	}
	server.Protocols.SetHTTP1(true)
	failed := make(chan error, 1)
	workers.Go(func() { failed <- server.Serve(listener) })
	var err error
	select {
	case <-ctx.Done():
	case err = <-failed:
	}

	stopping, cancel := context.WithTimeout(life, stopTimeout)
	defer cancel()
	_ = server.Shutdown(stopping)
	end()
	_ = server.Close()
	// With every slot taken, no request uses the files any more.
	_ = g.active.Acquire(context.Background(), maxActive)
	workers.Wait()
	return err
}

func (g *gateway) ServeHTTP(w http.ResponseWriter, received *http.Request) {
	r := &request{gateway: g, Request: received, writer: w, control: http.NewResponseController(w), id: rand.Text()[:16]}
	defer r.begin()()
	w.Header().Set("X-Amz-Request-Id", r.id)
	// Objects come from users, and a browser must not take one for another type.
	w.Header().Set("X-Content-Type-Options", "nosniff")
	err := r.serve()
	if err != nil {
		r.fail(err)
	}
	// The query is left out, since that of a presigned URL is a credential.
	g.logger.Debug("request", "id", r.id, "method", r.Method, "bucket", r.bucket, "key", r.key, "by", r.signer.Name, "error", err)
}

func (r *request) serve() error {
	if err := r.parseTarget(); err != nil {
		return err
	}
	if err := r.authenticate(); err != nil {
		return err
	}
	call, err := r.route()
	if err != nil {
		return err
	}
	if err := r.active.Acquire(r.ctx, 1); err != nil {
		return err
	}
	defer r.active.Release(1)
	if err := r.authorize(call); err != nil {
		return err
	}
	return call.serve(r)
}
