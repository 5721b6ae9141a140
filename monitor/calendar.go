package monitor

import (
	"maps"
	"slices"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wallclock"
)

func init() {
	duties = append(duties, func(o *office, draft *osdmap.Draft, now time.Time) { o.daemon.calendar.review(o, draft, now) })
}

// calendar ages certificates and tokens by this monitor's own running time. It belongs to the goroutine that
// makes epochs.
type calendar struct {
	dayLength time.Duration
	day       uint32
	dayBegan  time.Time
	tokenSeen map[string]time.Time
}

func (c *calendar) review(o *office, draft *osdmap.Draft, now time.Time) {
	current := o.history.Map
	if current.Day() != c.day {
		c.day, c.dayBegan = current.Day(), now
	}
	if now.Sub(c.dayBegan) >= c.dayLength {
		draft.AddDay()
	}
	maps.DeleteFunc(c.tokenSeen, func(digest string, _ time.Time) bool {
		token, known := current.Token(digest)
		return !known || !token.Open()
	})
	if !slices.ContainsFunc(current.Tokens(), osdmap.Token.Open) {
		return
	}
	// Either clock can end a token and neither can prolong it: the wall clock covers time for which the cluster
	// was off, and the monotonic one a wall clock that was set back.
	wall := wallclock.Now()
	draft.ExpireTokens(func(token osdmap.Token) bool {
		if c.tokenSeen[token.Digest].IsZero() {
			c.tokenSeen[token.Digest] = now
		}
		return max(wall.Sub(time.Unix(0, token.Created)).Abs(), now.Sub(c.tokenSeen[token.Digest])) >= time.Duration(token.Life)
	})
}
