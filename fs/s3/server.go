// Package s3 serves the files of package fs over the S3 protocol: a bucket is a pool, and a key is a path.
package s3

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"time"

	"shoal/cluster/monclient"
	"shoal/fs"
)

// KeySource is where a gateway learns of keys. A *monclient.Client with an admin's credential is one.
type KeySource interface {
	S3Secrets(ctx context.Context) ([]monclient.S3Secret, error)
}

// Config says what a gateway serves.
type Config struct {
	// Files must not batch its changes.
	Files *fs.FS
	Keys  KeySource
	// TLS, unless nil, has the certificate with which to serve HTTPS.
	TLS *tls.Config
	// Logger defaults to slog.Default.
	Logger *slog.Logger
}

// Serve answers requests until ctx ends, and then returns nil. It closes the listener, but not the files.
func Serve(ctx context.Context, listener net.Listener, config Config) error {
	if config.TLS != nil {
		listener = tls.NewListener(listener, config.TLS)
	}
	server := &http.Server{ReadHeaderTimeout: 30 * time.Second, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusNotImplemented)
	})}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); ctx.Err() == nil {
		return err
	}
	return nil
}
