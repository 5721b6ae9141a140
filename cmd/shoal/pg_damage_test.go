package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"shoal/cluster/object"
)

const diskBlock = 4096

// flip spoils the block of some content that starts at an offset, wherever an OSD's segments hold it.
func (c *cluster) flip(osd int, content string, offset int) {
	c.t.Helper()
	segments, err := filepath.Glob(filepath.Join(c.daemon(osdName(osd)).Path, "segments", "*.segment"))
	c.must(err)
	wanted, flipped := []byte(content[offset:][:64]), false
	for _, path := range segments {
		stored, err := os.ReadFile(path)
		if errors.Is(err, os.ErrNotExist) {
			continue
		}
		c.must(err)
		for at := bytes.Index(stored, wanted); at >= 0; at = bytes.Index(stored, wanted) {
			stored[at], flipped = ^stored[at], true
			file, err := os.OpenFile(path, os.O_WRONLY|os.O_SYNC, 0)
			c.must(err)
			_, err = file.WriteAt(stored[at:at+1], int64(at))
			c.must(errors.Join(err, file.Close()))
		}
	}
	if !flipped {
		c.t.Fatalf("osd.%d holds no sound copy of the bytes at %d", osd, offset)
	}
}

type damageReport struct {
	Object     struct{ Name string }
	Unreadable bool
	Errors     []struct {
		OSD   int
		Error string
	}
}

type scrubsReport struct {
	PGs []struct {
		PGID                    string
		Inconsistents, Repaired []damageReport
	}
}

func (c *cluster) untilHealth(code string, raised bool) {
	c.t.Helper()
	c.until(fmt.Sprintf("%s is raised: %t", code, raised), func() bool { return strings.Contains(c.run("health", "detail"), code) == raised })
}

func TestFlippedBytesAreNeverServed(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--osds", "3", "--mons", "1")
	content := noiseText(7, 5<<20)
	c.put("data", "precious", content)
	placed := decode[pgReport](c, "osd", "map", "data", "precious")
	pg, acting := placed.PGID, placed.Acting
	expectSound := func() {
		t.Helper()
		c.expectText(c.run("pg", "deep-scrub", pg, "--wait"), "objects checked, 0 repaired, 0 inconsistent")
	}

	// A read mends the primary's copy.
	c.flip(acting[0], content, 10*diskBlock)
	c.expectObject("data", "precious", content)
	c.until("the repair is logged", func() bool {
		return strings.Contains(c.run("log"), fmt.Sprintf(`"precious": osd.%d has 4096 bad bytes at offset 40960`, acting[0]))
	})
	expectSound()

	// Only a deep scrub finds a replica's, and says whose it is.
	c.run("config", "set", "global", "osd_scrub_auto_repair", "false")
	c.flip(acting[1], content, 1100*diskBlock)
	c.run("pg", "scrub", pg, "--wait")
	if result := c.try("osd", "pool", "deep-scrub", "data", "--wait"); result.status != exitFailure || !strings.Contains(result.stdout, osdName(acting[1])) {
		t.Fatalf("a deep scrub gave %+v", result)
	}
	c.untilHealth("PG_DAMAGED", true)
	c.expectText(c.run("pg", "ls", "inconsistent"), pg)
	found := decode[scrubsReport](c, "pg", "list-inconsistent").PGs[0].Inconsistents[0]
	if found.Object.Name != "precious" || found.Unreadable || len(found.Errors) != 1 || found.Errors[0].OSD != acting[1] || found.Errors[0].Error != "read_error" {
		t.Errorf("the listing has %+v", found)
	}
	c.expectText(c.run("pg", "explain", pg), "shoal pg repair "+pg)
	c.expectText(c.run("pg", "repair", pg, "--wait"), "1 repaired, 0 inconsistent")
	c.untilHealth("PG_DAMAGED", false)
	c.run("config", "set", "global", "osd_scrub_auto_repair", "true")

	// No copy is whole, but each block is good in one.
	for index, osd := range acting {
		c.flip(osd, content, (20+index)*diskBlock)
		c.flip(osd, content, (20+(index+1)%3)*diskBlock)
	}
	if repaired := decode[scrubsReport](c, "pg", "deep-scrub", pg, "--wait").PGs[0].Repaired; len(repaired) != 1 || len(repaired[0].Errors) != 3 {
		t.Errorf("a deep scrub repaired %+v", repaired)
	}
	expectSound()
	c.expectObject("data", "precious", content)

	// One block is bad everywhere.
	const lost = 30 * diskBlock
	for _, osd := range acting {
		c.flip(osd, content, lost)
	}
	c.refuse(exitFailure, "no running OSD has a good copy", "object", "get", "data", "precious", filepath.Join(c.scratch, "out"))
	c.run("down")
	c.up()
	c.untilHealth("PG_DAMAGED", true)
	c.expectText(c.run("pg", "explain", pg), `"precious"`, "no good copy")
	ctx, _, pool := c.connect()
	name := object.Named("precious")
	if _, err := pool.Do(ctx, name, object.NewOp().Read(lost-1, 2)); !errors.Is(err, object.ErrIO) {
		t.Errorf("reading the lost block: %v", err)
	}
	around, err := pool.Do(ctx, name, object.NewOp().Read(0, lost).Read(lost+diskBlock, 5<<20))
	c.must(err)
	if string(around.Output(0).Data) != content[:lost] || string(around.Output(1).Data) != content[lost+diskBlock:] {
		t.Error("the blocks around the lost one read wrong")
	}
	_, err = pool.Do(ctx, name, object.NewOp().Write(lost, []byte(content[lost:][:diskBlock])))
	c.must(err)
	c.untilHealth("PG_DAMAGED", false)
	c.expectObject("data", "precious", content)
	expectSound()

	// The explanation names the file that a lost block belongs to.
	letter := noiseText(8, 10*diskBlock)
	c.must(os.Mkdir(c.file("mail"), 0o755))
	c.write(c.file("mail/letter"), letter)
	c.run("down")
	c.up()
	for _, osd := range acting {
		c.flip(osd, letter, diskBlock)
	}
	if _, err := os.ReadFile(c.file("mail/letter")); !errors.Is(err, syscall.EIO) {
		t.Errorf("reading a file with a lost block: %v", err)
	}
	c.untilHealth("PG_DAMAGED", true)
	c.expectText(c.run("pg", "explain", decode[scrubsReport](c, "pg", "list-inconsistent").PGs[0].PGID), `file "data/mail/letter"`)
	c.must(os.Remove(c.file("mail/letter")))
	c.untilHealth("PG_DAMAGED", false)
}

func TestAPGExplainsItself(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--osds", "2", "--mons", "1", "--no-mount")
	c.run("osd", "set", "noout")
	c.put("data", "note", "before")
	c.waitClean()
	placed := decode[pgReport](c, "osd", "map", "data", "note")
	pg, a, b := placed.PGID, osdName(placed.Acting[0]), osdName(placed.Acting[1])
	type listing struct {
		PGs   []pgReport `json:"pg_stats"`
		Stuck []pgReport `json:"stuck_pg_stats"`
	}
	all, led := len(c.pgs()), decode[listing](c, "pg", "ls-by-primary", a).PGs
	if len(led) == 0 || slices.ContainsFunc(led, func(other pgReport) bool { return other.Acting[0] != placed.Acting[0] }) ||
		len(decode[listing](c, "pg", "ls-by-osd", b, "active+clean").PGs) != all || len(decode[listing](c, "pg", "ls", "data", "degraded").PGs) != 0 {
		t.Errorf("the listings are wrong; %s leads %+v", a, led)
	}
	c.refuse(exitUsage, "no PG state", "pg", "ls", "data", "sad")
	c.refuse(exitFailure, "no osd.9", "pg", "ls-by-osd", "9")
	c.refuse(exitFailure, "no pg", "pg", "explain", "9.0")
	c.expectText(c.run("pg", "explain", pg), "healthy", a+" is the primary")

	c.run("daemon", "kill", a)
	c.put("data", "note", "only on B")
	query := decode[struct {
		Transitions []struct{ State, Cause string }
		Log         []struct {
			Op     string
			Object struct{ Name string }
		}
	}](c, "pg", pg, "query")
	peered := slices.ContainsFunc(query.Transitions, func(t struct{ State, Cause string }) bool { return t.State == "peering" && t.Cause == a+" went down" })
	if !peered || len(query.Log) < 2 || query.Log[0].Op != "create" || query.Log[0].Object.Name != "note" {
		t.Errorf("the query has %+v", query)
	}
	c.until("every PG is stuck", func() bool { return len(decode[listing](c, "pg", "dump_stuck", "undersized", "0").Stuck) == all })
	if stuck := decode[listing](c, "pg", "dump_stuck", "undersized", "1h").Stuck; len(stuck) > 0 {
		t.Errorf("stuck for an hour: %+v", stuck)
	}

	c.run("daemon", "kill", b)
	c.until("there is no primary", func() bool { return len(c.pg(pg).Acting) == 0 })
	c.expectText(c.run("pg", "explain", pg), "None of its OSDs is running", "shoal daemon start "+b)
	c.run("daemon", "start", a)
	c.until("the PG is down", func() bool { return strings.Contains(c.pg(pg).State, "down") })
	c.expectText(c.run("pg", "explain", pg), b+" may have taken writes", "served by "+b+" alone", "shoal osd lost "+b)
	c.run("daemon", "start", b)
	c.waitClean()
	c.expectText(c.run("pg", pg, "explain"), "chose the log of "+b, "the PG had gone on without it")
}
