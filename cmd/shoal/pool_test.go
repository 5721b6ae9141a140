package main

import (
	"slices"
	"strings"
	"testing"

	"shoal/cluster/monclient"
)

func (c *cluster) refuseLine(status int, mention, line string) {
	c.t.Helper()
	c.refuse(status, mention, strings.Fields(line)...)
}

func testErasurePools(t *testing.T, c *cluster) {
	c.refuseLine(exitFailure, "4+2 needs 6 disks", "osd pool create wide --erasure 4+2")
	c.refuseLine(exitUsage, "as in 4+2", "osd pool create odd --erasure 4")
	c.refuseLine(exitUsage, "not both", "osd pool create odd --erasure 2+2 --size 3")
	c.refuseLine(exitUsage, "power of two", "osd pool create odd --erasure 2+2 --stripe-unit 5k")
	c.refuseLine(exitFailure, "is for copies", "osd pool create odd --erasure 2+2 --rule replicated_rule")
	if rules := c.runLine("osd crush rule ls"); strings.Contains(rules, "erasure") {
		t.Errorf("a refused pool left its rule: %s", rules)
	}
	c.runLine("osd crush rule create-erasure shards_by_host default host")
	c.refuseLine(exitFailure, "has room for 1", "osd pool create odd --erasure 2+1 --rule shards_by_host")

	c.expectText(c.try("osd", "pool", "create", "thin", "2", "--erasure", "2+1").stderr, "min_size is 2", "loses data")
	c.runLine("osd pool create cold 4 --erasure 2+2")
	c.refuseLine(exitFailure, "has room for 1", "osd pool set cold crush_rule shards_by_host")
	c.expectText(c.runLine("osd pool ls detail"), "'cold' erasure 2+2 size 4 min_size 3", "'thin' erasure 2+1 size 3 min_size 2")
	c.put("cold", "one", strings.Repeat("x", 64<<10))
	c.until("df counts the parity", func() bool {
		return strings.Contains(strings.Join(strings.Fields(c.runLine("df")), " "), "64 KiB 1 0 128 KiB")
	})
	c.runLine("osd pool rm cold --yes")
	c.runLine("osd pool rm thin --yes")
}

func testSnapshotCommands(t *testing.T, c *cluster) {
	c.runLine("osd pool create kept 2")
	c.runLine("osd pool mksnap kept monday")
	c.run("osd", "pool", "mksnap", "kept", "two words")
	c.refuseLine(exitFailure, "already exists", "osd pool mksnap kept monday")
	c.refuseLine(exitFailure, "no slash", "osd pool mksnap kept a/b")
	c.refuseLine(exitFailure, "no pool", "osd pool mksnap absent monday")
	c.expectFields("osd pool lssnap kept", "snapid name stamp")
	c.expectText(c.runLine("__complete osd pool rmsnap kept m"), "monday")
	c.runLine("osd pool rmsnap kept monday")
	c.refuseLine(exitFailure, "lssnap", "osd pool rmsnap kept monday")
	if listed := c.runLine("osd pool lssnap kept"); strings.Contains(listed, "monday") || !strings.Contains(listed, "two words") {
		t.Errorf("the snapshots are:\n%s", listed)
	}
	c.runLine("osd pool rm kept --yes")
}

func testScaling(t *testing.T, c *cluster) {
	c.runLine("osd pool create grows 2")
	c.expectText(c.runLine("osd pool get grows pg_autoscale_mode")+c.runLine("osd pool get data pg_autoscale_mode"), "off\n", "on\n")
	c.runLine("osd pool set grows pg_autoscale_mode warn")
	c.expectText(c.awaitCheck("POOL_TOO_FEW_PGS").Detail[0].Message, "should have 8")
	c.expectText(strings.Join(strings.Fields(c.runLine("osd pool autoscale-status")), " "),
		"POOL SIZE TARGET SIZE RATE RAW CAPACITY RATIO TARGET RATIO EFFECTIVE RATIO PG_NUM NEW PG_NUM AUTOSCALE", "2 8 warn")
	c.runLine("osd pool set grows target_size_bytes 1P")
	c.awaitCheck("POOL_TARGET_SIZE_BYTES_OVERCOMMITTED")
	c.runLine("osd pool set grows target_size_bytes 0")
	c.refuseLine(exitFailure, "target_size_ratio cannot be NaN", "osd pool set grows target_size_ratio NaN")
	c.refuseLine(exitFailure, "choose fewer PGs", "osd pool set grows pg_num 100000")

	c.put("grows", "one", "kept")
	c.runLine("osd pool set grows pg_autoscale_mode on")
	c.waitClean()
	if counts := c.runLine("osd pool get grows all"); !strings.Contains(counts, "pg_num: 8\npgp_num: 8\n") {
		t.Errorf("once clean, the pool has:\n%s", counts)
	}
	c.expectObject("grows", "one", "kept")
	c.runLine("osd pool rm grows --yes")
}

func testBalancer(t *testing.T, c *cluster) {
	c.runLine("osd pool create spread 24 --size 2")
	even := func() bool {
		c.waitClean()
		counts := make([]int, 4)
		for _, pg := range decode[map[string][]pgReport](c, "pg", "ls-by-pool", "spread")["pg_stats"] {
			for _, osd := range pg.Acting {
				counts[osd]++
			}
		}
		return slices.Min(counts) >= 11 && slices.Max(counts) <= 13
	}
	if !even() {
		t.Error("a new pool is uneven")
	}
	c.runLine("balancer reset")
	c.waitClean()
	if status := decode[monclient.BalancerStatus](c, "balancer", "status"); status.Balanced || status.Active || status.Exceptions > 0 {
		t.Errorf("after a reset: %+v", status)
	}
	c.runLine("balancer on")
	if !even() || !decode[monclient.BalancerStatus](c, "balancer", "status").Balanced {
		t.Error("the cluster was clean before it was even")
	}
	c.expectText(c.runLine("balancer status")+c.runLine("osd dump"), "within 5%", "pg_upmap ")
	c.runLine("osd pool rm spread --yes")
}
