package transport

import (
	"context"
	"time"

	"shoal/cluster/auth"
)

// The pause between attempts doubles from the first of these to the second.
const firstRedial, lastRedial = 5 * time.Millisecond, time.Second

// Redialer receives what happens on the connections that Redial makes.
type Redialer interface {
	// Frame is as in Handler, and may come before Connected.
	Frame(c *Conn, f Frame)
	// Connected is called for each new connection.
	Connected(c *Conn)
	// Lost is called when a dial has failed or a connection has delivered its last frame. It reports
	// whether to dial again.
	Lost(err error) bool
}

// Redial keeps a connection to a listener until ctx ends or r declines another. It returns with none open.
func Redial(ctx context.Context, address string, want auth.Identity, config Config, r Redialer) {
	h := redialHandler{r, make(chan error, 1)}
	for pause := firstRedial; ; pause = min(2*pause, lastRedial) {
		conn, err := Dial(ctx, address, want, config, h)
		if err == nil {
			began, stop := time.Now(), context.AfterFunc(ctx, conn.Close)
			r.Connected(conn)
			err = <-h.closed
			stop()
			// A listener that hangs up at once is not dialed any faster than one that is absent.
			if time.Since(began) >= lastRedial {
				pause = firstRedial
			}
		}
		if !r.Lost(err) {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

type redialHandler struct {
	Redialer
	closed chan error
}

func (h redialHandler) Closed(_ *Conn, err error) { h.closed <- err }
