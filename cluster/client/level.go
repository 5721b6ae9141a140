package client

import (
	"context"
	"log/slog"
)

// FollowLevel keeps a log level at the cluster's log_level for a daemon, until ctx ends or the client is closed.
// It leaves the level that the process was started with alone until the setting departs from its default.
func (c *Client) FollowLevel(ctx context.Context, daemon string, level *slog.LevelVar, logger *slog.Logger) {
	last := slog.LevelInfo
	for m := range c.Maps(ctx) {
		if now := m.Level(daemon); now != last {
			last = now
			level.Set(now)
			logger.Log(ctx, now, "the log level has changed")
		}
	}
}
