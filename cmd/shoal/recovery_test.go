package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func (c *cluster) pg(id string) pgReport {
	c.t.Helper()
	pgs := c.pgs()
	return pgs[slices.IndexFunc(pgs, func(pg pgReport) bool { return pg.PGID == id })]
}

// A fails, B takes a write, B fails, and A returns. A cannot know what it missed, so it must wait for B.
func TestAPGWaitsForTheOSDThatMayHaveTakenWrites(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--osds", "2", "--mons", "1", "--no-mount")
	c.run("osd", "set", "noout")
	c.expectText(c.run("osd", "pool", "get", "data", "all"), "\nmin_size: 1\n", "size: 2\n")
	c.put("data", "note", "before")
	placed := decode[pgReport](c, "osd", "map", "data", "note")
	a, b := osdName(placed.Acting[0]), osdName(placed.Acting[1])

	c.run("daemon", "kill", a)
	c.put("data", "note", "only on B")
	c.run("daemon", "kill", b)
	c.refuse(exitFailure, "no primary", "pg", placed.PGID, "query")
	c.run("daemon", "start", a)
	c.until("the PG is down", func() bool { return slices.Contains(strings.Split(c.pg(placed.PGID).State, "+"), "down") })
	if pg := c.pg(placed.PGID); !slices.Equal(pg.BlockedBy, placed.Acting[1:]) || strings.Contains(pg.State, "active") {
		t.Fatalf("with only %s up: %+v", a, pg)
	}
	c.expectText(c.run("pg", placed.PGID, "query"), "down")
	c.expectText(c.run("health", "detail"), "PG_AVAILABILITY", b)
	c.refuse(exitFailure, "not active after", "wait", "active", "--timeout", "0.5")

	c.run("daemon", "start", b)
	c.waitClean()
	c.expectObject("data", "note", "only on B")

	// A has the write too by now. If B takes another and is declared lost, A goes on without it.
	c.run("daemon", "kill", a)
	c.put("data", "note", "given up")
	c.run("daemon", "kill", b)
	c.run("daemon", "start", a)
	c.refuse(exitFailure, "--yes", "osd", "lost", b)
	c.run("osd", "lost", b, "--yes")
	c.expectObject("data", "note", "only on B")
}

const filledObjects = 24

// fill makes a pool whose logs are too short for a new member to be recovered from, so that it is backfilled.
func (c *cluster) fill(pool string) {
	c.run("config", "set", "global", "osd_min_pg_log_entries", "1")
	c.run("config", "set", "global", "osd_max_pg_log_entries", "1")
	c.run("osd", "pool", "create", pool, "4")
	for index := range filledObjects {
		c.put(pool, fmt.Sprint("object", index), noiseText(byte(index), 100_000))
	}
}

// expectFilledOn reads from one OSD alone, which must be a member of every PG.
func (c *cluster) expectFilledOn(pool string, survivor int) {
	c.t.Helper()
	c.run("config", "set", "global", "mon_osd_down_out_interval", "0")
	c.run("osd", "pool", "set", pool, "min_size", "1")
	c.waitClean()
	for _, osd := range c.osdMap().OSDs {
		if osd.OSD != survivor {
			c.run("daemon", "kill", osdName(osd.OSD))
		}
	}
	for index := range filledObjects {
		c.expectObject(pool, fmt.Sprint("object", index), noiseText(byte(index), 100_000))
	}
}

func (c *cluster) inState(state string) bool {
	return slices.ContainsFunc(c.pgs(), func(pg pgReport) bool { return strings.Contains(pg.State, state) })
}

func TestADownOSDIsMarkedOutAndReplaced(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--mons", "1", "--no-mount")
	c.fill("filled")
	acting := decode[pgReport](c, "osd", "map", "filled", "object0").Acting
	// The ids 0 to 3 add up to 6.
	victim, heir := acting[0], 6-acting[0]-acting[1]-acting[2]
	c.run("osd", "set", "nobackfill")
	c.run("config", "set", "global", "mon_osd_down_out_interval", "1s")
	c.run("daemon", "kill", osdName(victim))
	c.until("the OSD is out", func() bool { return c.osdMap().OSDs[victim].In == 0 })
	c.until("a PG needs backfill", func() bool { return c.inState("backfill") })
	c.run("osd", "unset", "nobackfill")
	c.waitClean()
	for _, pg := range c.pgs() {
		if len(pg.Acting) != 3 || slices.Contains(pg.Acting, victim) {
			t.Fatalf("with osd.%d out: %+v", victim, pg)
		}
	}
	c.expectFilledOn("filled", heir)
}

func TestAnAddedDiskIsBackfilled(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--osds", "3", "--mons", "1", "--no-mount")
	c.fill("filled")
	used, disk := filepath.Join(c.scratch, "used"), filepath.Join(c.scratch, "new disk")
	c.must(os.Mkdir(used, 0o755))
	c.write(filepath.Join(used, "precious"), "precious")
	c.refuse(exitFailure, "not empty", "disk", "add", used)
	c.refuse(exitFailure, "check the path", "disk", "add", filepath.Join(c.scratch, "no", "such"))
	c.refuse(exitFailure, "already uses", "disk", "add", filepath.Join(c.daemon("osd.0").Path, "inner"))

	c.run("osd", "set", "nobackfill")
	c.expectText(c.run("disk", "add", disk), "osd.3")
	c.run("osd", "out", "0")
	c.until("a PG needs backfill", func() bool { return c.inState("remapped") && c.inState("backfill") })
	c.expectObject("filled", "object0", noiseText(0, 100_000))
	c.run("osd", "unset", "nobackfill")
	c.waitClean()

	c.run("down")
	c.up()
	if daemon := c.daemon("osd.3"); daemon.Path != disk || daemon.State != "running" {
		t.Fatalf("after a restart: %+v", daemon)
	}
	c.expectFilledOn("filled", 3)
}
