package osdmap

import (
	"errors"
	"log/slog"
	"net/netip"
	"testing"
)

func TestAnEndedSessionStaysEnded(t *testing.T) {
	open := func(d *Draft, addr string) SessionID { return must[SessionID](t)(d.OpenSession(Session{Addr: addr})) }
	first := change(t, withOSDs(t, 1), func(d *Draft) { open(d, "192.0.2.1"); open(d, "192.0.2.2") })
	barred := change(t, first, func(d *Draft) { check(t, d.Block(netip.MustParseAddr("::ffff:192.0.2.2"))) })
	if !first.SessionLive(2) || !barred.SessionEnded(2) || !barred.SessionLive(1) || barred.SessionEnded(0) || barred.SessionEnded(3) {
		t.Errorf("sessions went from %+v to %+v", first.Sessions, barred.Sessions)
	}
	if _, err := barred.Draft().OpenSession(Session{Addr: "192.0.2.2"}); err == nil {
		t.Error("a barred address opened a session")
	}
	again := change(t, barred, func(d *Draft) { d.Unblock(netip.MustParseAddr("192.0.2.2")); open(d, "192.0.2.2") })
	if again = must[*Map](t)(Decode(again.Encode())); !again.SessionEnded(2) || !again.SessionLive(3) {
		t.Errorf("an id was used again: %+v", again.Sessions)
	}
	crowded := again.Draft()
	for range maxSessions - 2 {
		open(crowded, "")
	}
	if _, err := crowded.OpenSession(Session{}); err == nil {
		t.Error("the sessions have no limit")
	}
}

func TestTheNarrowestLogLevelWins(t *testing.T) {
	m := change(t, withOSDs(t, 2), func(d *Draft) {
		check(t, errors.Join(d.Set("log_level", "error"), d.SetFor("osd", "log_level", "DEBUG"), d.SetFor("osd.1", "log_level", "info")))
	})
	for daemon, want := range map[string]slog.Level{"mount": slog.LevelError, "osd.0": slog.LevelDebug, "osd.1": slog.LevelInfo} {
		if got := m.Level(daemon); got != want {
			t.Errorf("%s logs at %s, want %s", daemon, got, want)
		}
	}
	if got := change(t, m, func(d *Draft) { check(t, d.Unset("osd.1", "log_level")) }).Level("osd.1"); got != slog.LevelDebug {
		t.Errorf("with its own level removed, osd.1 logs at %s", got)
	}
	draft := m.Draft()
	for _, bad := range [][3]string{
		{"osd.9", "log_level", "info"}, {"osd.01", "log_level", "info"}, {"disk", "log_level", "info"}, {"osd.1", "osd_max_backfills", "3"},
		{Global, "log_level", "4"}, {Global, "osd_scrub_auto_repair", "maybe"}, {Global, "mon_osd_full_ratio", "NaN"},
	} {
		if err := draft.SetFor(bad[0], bad[1], bad[2]); err == nil || draft.Changed() {
			t.Errorf("%q was accepted", bad)
		}
	}
}
