package monclient

import (
	"context"
	"errors"

	"shoal/cluster/osdmap"
	"shoal/cluster/wallclock"
)

// ErrSessionEnded means that a session has lapsed, been closed or been blocklisted. That is for good.
var ErrSessionEnded = errors.New("the session has ended")

// OpenSession starts a session, which is live from the epoch returned. The label tells an operator whose it is.
func (c *Client) OpenSession(ctx context.Context, label string) (osdmap.SessionID, osdmap.Epoch, error) {
	answer, err := c.call(ctx, Call{Verb: VerbOpenSession, Value: label}, nil)
	return answer.Session, answer.Epoch, sessionError(answer, err)
}

// RenewSession keeps a session from lapsing until osdmap.SessionTimeout after the moment at which it was
// called; so does OpenSession. Only an operator can end it sooner. It returns the newest epoch.
func (c *Client) RenewSession(ctx context.Context, id osdmap.SessionID) (osdmap.Epoch, error) {
	answer, err := c.call(ctx, Call{Verb: VerbRenewSession, Session: id, Clock: wallclock.Now().UnixNano()}, nil)
	return answer.Epoch, sessionError(answer, err)
}

// CloseSession ends a session that this credential opened, unless it has ended already.
func (c *Client) CloseSession(ctx context.Context, id osdmap.SessionID) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbCloseSession, Session: id})
}

func sessionError(result answer, err error) error {
	if result.Refusal == RefusalSessionEnded {
		return ErrSessionEnded
	}
	return err
}

// Block ends the session with a number, or bars the clients at an IP address and ends their sessions.
func (c *Client) Block(ctx context.Context, target string) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbBlock, Value: target})
}

// Unblock lets the clients at an IP address in again.
func (c *Client) Unblock(ctx context.Context, address string) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbUnblock, Value: address})
}
