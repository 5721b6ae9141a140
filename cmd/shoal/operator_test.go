package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"shoal/cluster/monclient"
)

func (c *cluster) runLine(line string) string {
	c.t.Helper()
	return c.run(strings.Fields(line)...)
}

// awaitCheck waits for a health check to fail, and returns it.
func (c *cluster) awaitCheck(code string) (check monclient.Check) {
	c.t.Helper()
	c.until(code+" fails", func() (failing bool) {
		check, failing = decode[monclient.Health](c, "health").Checks[code]
		return failing
	})
	return check
}

func (c *cluster) awaitHealthy() {
	c.t.Helper()
	c.until("the cluster is healthy", func() bool { return c.run("health") == "HEALTH_OK\n" })
}

func testSpace(_ *testing.T, c *cluster) {
	c.expectFields("df", "stats.total_bytes stats.total_avail_bytes stats.total_used_raw_bytes pools.name pools.stats.stored pools.stats.max_avail")
	c.expectFields("osd df", "nodes.id nodes.kb nodes.kb_used nodes.utilization nodes.pgs nodes.status nodes.counters summary.total_kb")
	c.expectText(c.runLine("df")+c.runLine("osd df"), "MAX AVAIL", "%USE", "TOTAL")

	c.runLine("osd pool create small 4")
	c.put("small", "one", "12345")
	c.runLine("osd pool set-quota small max_objects 1")
	c.runLine("osd pool set-quota small max_bytes 1.5k")
	c.expectText(c.awaitCheck("POOL_FULL").Advice, "shoal osd pool set-quota small")
	c.expectText(c.runLine("osd pool get-quota small"), "max objects: 1 (it holds 1)", "1.5 KiB (it holds 5 B)")

	c.refuse(exitFailure, "already exists", "osd", "pool", "rename", "small", "data")
	c.runLine("osd pool rename small tiny")
	c.expectObject("tiny", "one", "12345")
	c.refuse(exitFailure, "--yes", "osd", "pool", "rm", "tiny")
	c.refuse(exitUsage, "one pool", "osd", "pool", "rm", "tiny", "data", "--yes")
	c.runLine("osd pool rm tiny tiny --yes-i-really-really-mean-it")
	c.refuse(exitFailure, "no pool", "osd", "pool", "get-quota", "tiny")
	c.awaitHealthy()
}

func testHistory(t *testing.T, c *cluster) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	follower := c.command(ctx, "log", "--follow", "-n", "1", "-f", "json")
	output, err := follower.StdoutPipe()
	c.must(err)
	c.must(follower.Start())
	defer func() { cancel(); _ = follower.Wait() }()
	lines := bufio.NewScanner(output)
	lines.Scan()

	before := c.osdMap().Epoch
	c.runLine("osd set-nearfull-ratio 0.8")
	const cause = "mon_osd_nearfull_ratio set to 0.8 (by admin)"
	for lines.Scan() && !strings.Contains(lines.Text(), cause) {
	}
	c.expectText(lines.Text(), cause, `"kind":"epoch"`)
	c.expectText(c.run("osd", "diff", fmt.Sprint(before)), "cluster: mon_osd_nearfull_ratio 0.85 -> 0.8", cause)
	c.expectText(c.runLine("log last 1000"), "epoch 1: ", `pool "data" created`)
	c.refuse(exitFailure, "keep epochs", "osd", "diff", "1", "1000000")
	c.runLine("config rm mon_osd_nearfull_ratio")

	c.runLine("config set osd.2 log_level debug")
	if own, other := c.runLine("config get osd.2 log_level"), c.runLine("config show osd.1 log_level"); own != "debug\n" || other != "info\n" {
		t.Errorf("the levels are %q and %q", own, other)
	}
	c.expectText(c.runLine("config ls"), "for osd.2")
	c.runLine("config rm osd.2 log_level")
	c.refuse(exitFailure, "does not exist", "config", "set", "osd.9", "log_level", "debug")
	c.refuse(exitFailure, "whole cluster", "config", "set", "osd.2", "osd_max_scrubs", "2")

	c.runLine("osd blocklist add 192.0.2.17:0/0")
	c.expectText(c.runLine("osd blocklist ls"), "barred addresses: 192.0.2.17")
	for line, want := range map[string]string{
		"osd pool get-quota d": "data", "osd out 1 osd.3": "osd.3", "osd set nodeep": "nodeep-scrub", "osd blocklist rm 1": "192.0.2.17",
		"config set global osd_max_b": "osd_max_backfills", "config set log_level d": "debug", "osd crush move osd.1 root": "root=default",
	} {
		if got, _, _ := strings.Cut(c.runLine("__complete "+line), "\n:"); got != want {
			t.Errorf("`%s` completes to %q, want %q", line, got, want)
		}
	}
	c.runLine("osd blocklist rm 192.0.2.17")
	c.refuse(exitFailure, "no session", "osd", "blocklist", "add", "999")
}

// testHosts asks for more hosts than there are, mends that as status says, and then spreads the disks over three.
func testHosts(t *testing.T, c *cluster) {
	c.runLine("osd crush rule create-replicated by_host default host")
	c.runLine("osd pool create wide 4")
	c.runLine("osd pool set wide crush_rule by_host")
	cramped := c.awaitCheck("TOO_FEW_OSDS")
	c.expectText(c.run("status"), "each on a different host", "shoal up --join")
	c.refuse(exitFailure, `pool "wide" uses`, "osd", "crush", "rule", "rm", "by_host")
	for _, advised := range regexp.MustCompile("`shoal ([^`]*by_disk[^`]*)`").FindAllStringSubmatch(cramped.Advice, -1) {
		c.runLine(advised[1])
	}
	c.waitClean()
	c.expectText(c.run("status"), "any 2 disks, but not of a machine")
	c.runLine("osd pool rm wide --yes")

	c.runLine("osd crush add-bucket second host root=default")
	c.runLine("osd crush move osd.0 host=second")
	c.runLine("osd crush move osd.1 host=third root=default")
	c.until("the copies are on three hosts", func() bool { return decode[monclient.Status](c, "status").Survival.Hosts == 2 })
	c.expectText(c.runLine("osd crush rule dump replicated_rule"), "host")
	c.waitClean()

	path := filepath.Join(t.TempDir(), "map.txt")
	text := c.runLine("osd getcrushmap")
	c.must(os.WriteFile(path, []byte(strings.Replace(text, "item osd.2 weight 1.000", "item osd.2 weight 0", 1)), 0o600))
	trial := decode[crushTrial](c, "osd", "setcrushmap", path, "--dry-run")
	if trial.MovedCopies == 0 || trial.MovedCopies >= trial.Copies/3 || c.runLine("osd getcrushmap") != text {
		t.Errorf("the dry run gave %+v, or changed the map", trial)
	}
	if refused := c.try("osd", "safe-to-destroy", "2", "-f", "json"); refused.status != exitFailure || !strings.Contains(refused.stdout, `"safe_to_destroy": false`) {
		t.Errorf("an OSD with data gave %+v", refused)
	}
	c.run("osd", "setcrushmap", path)
	c.waitClean()
	c.expectText(c.runLine("osd safe-to-destroy 2")+c.runLine("osd ok-to-stop 0 2"), "is safe to destroy", "are ok to stop")
	c.refuse(exitFailure, "min_size is 2", "osd", "ok-to-stop", "0", "1")
	if slices.ContainsFunc(c.pgs(), func(pg pgReport) bool { return slices.Contains(pg.Acting, 2) }) {
		t.Error("an OSD with no weight holds a PG")
	}
	c.runLine("osd crush reweight osd.2 1")
	c.write(path, "root {")
	c.refuse(exitFailure, "line 1", "osd", "setcrushmap", path)
	c.expectObject("my photos", "cat", "cat")
}
