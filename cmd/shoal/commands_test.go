package main

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/spf13/cobra"
)

func TestWrongUsage(t *testing.T) {
	c := newCluster(t)
	for line, mention := range map[string]string{
		"":                                         "a command is missing",
		"stauts":                                   "did you mean status",
		"osd":                                      "a command is missing",
		"osd pool frobnicate":                      "frobnicate",
		"status --colour":                          "--colour",
		"status extra":                             "one too many",
		"status -f yaml":                           "plain or json",
		"status --dir=":                            "--dir is empty",
		"up --osds 0":                              "--osds",
		"up --disk-size lots":                      "not a size",
		"up --mount x --no-mount":                  "no-mount",
		"up --s3-cert cert.pem":                    "together",
		"up --s3-key key.pem":                      "together",
		"up --s3-cert off --s3-key key.pem":        "off alone",
		"wait":                                     "active|clean is missing",
		"wait forever":                             "active or clean",
		"wait clean --timeout soon":                "not a duration",
		"osd out 1 banana":                         "not an OSD",
		"osd reweight 1 1.5":                       "from 0 to 1",
		"osd reweight 1 -1":                        "from 0 to 1",
		"osd set nothing":                          "noout",
		"osd pool create p many":                   "PG_NUM",
		"osd pool set-quota p max_bytes lots":      "not a size",
		"osd pool set-quota p max_files 1":         "max_bytes or max_objects",
		"osd set-full-ratio 95":                    "a ratio",
		"osd diff 0 1":                             "not an epoch",
		"osd blocklist add somebody":               "IP address",
		"osd crush move osd.1 rack":                "rack=rack1",
		"osd setcrushmap":                          "one FILE",
		"log --level loud":                         "info, warn, error",
		"config set disk log_level debug":          "names no daemon",
		"pg 1.0":                                   "query",
		"pg one query":                             "not a PG",
		"pg 1.0 mark_unfound_lost":                 "revert|delete is missing",
		"pg 1.0 mark_unfound_lost keep":            "revert or delete",
		"object put data name":                     "FILE is missing",
		"config set global osd_max_backfills many": "whole number",
		"config set global osd_max_backfills":      "missing",
	} {
		c.refuse(exitUsage, mention, strings.Fields(line)...)
	}
	c.refuse(exitFailure, "shoal up", "status")
	c.refuse(exitFailure, "shoal up", "daemon", "ls")
	c.expectText(c.run("--help"), "This machine:", "The cluster:", "Data:", "Offline:")
	c.expectText(c.run("version"), "shoal ")
	c.expectText(c.run("completion", "bash"), "complete")
}

func TestEveryCommandIsDocumented(t *testing.T) {
	manual, err := os.ReadFile("../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	var check func(command *cobra.Command)
	check = func(command *cobra.Command) {
		if command.Hidden {
			return
		}
		if !command.HasSubCommands() && (!strings.Contains(command.Example, "shoal ") || !strings.Contains(string(manual), command.Name())) {
			t.Errorf("%s lacks an example, or a place in docs/commands.md", command.CommandPath())
		}
		for _, child := range command.Commands() {
			check(child)
		}
	}
	check(new(app).rootCommand())
}

// expectFields checks that a JSON report has fields, given as paths in which a list stands for its first item.
func (c *cluster) expectFields(line string, paths string) {
	c.t.Helper()
	report := decode[any](c, strings.Fields(line)...)
	for path := range strings.FieldsSeq(paths) {
		value := report
		for key := range strings.SplitSeq(path, ".") {
			if list, _ := value.([]any); len(list) > 0 {
				value = list[0]
			}
			object, _ := value.(map[string]any)
			value = object[key]
		}
		if value == nil {
			c.t.Errorf("`%s` has no %s", line, path)
		}
	}
}

func TestCommands(t *testing.T) {
	t.Parallel()
	shared := startCluster(t, "--no-mount")
	shared.waitClean()
	for _, part := range []struct {
		name string
		test func(*testing.T, *cluster)
	}{
		{"reports", testReports}, {"objects", testObjects}, {"names", testNames}, {"keys", testKeys}, {"pgs", testPGs},
		{"settings", testSettings}, {"profiles", testProfiles}, {"pools", testPools}, {"osds", testOSDs},
		{"erasure", testErasurePools}, {"snapshots", testSnapshotCommands}, {"scaling", testScaling}, {"balancer", testBalancer},
		{"space", testSpace}, {"history", testHistory}, {"hosts", testHosts},
	} {
		passed := t.Run(part.name, func(t *testing.T) {
			c := *shared
			c.t = t
			part.test(t, &c)
		})
		if !passed {
			// The cluster may not be as the next part expects it.
			return
		}
	}
}

func testReports(t *testing.T, c *cluster) {
	c.expectFields("status", "health.status health.checks quorum_names osdmap.epoch osdmap.num_osds osdmap.num_up_osds osdmap.num_in_osds "+
		"pgmap.num_pgs pgmap.pgs_by_state.state_name pgmap.pgs_by_state.count pgmap.bytes_used")
	c.expectFields("-s", "health.status")
	c.expectFields("health", "status checks")
	c.expectFields("daemon ls", "name pid state path addr")
	c.expectFields("osd dump", "epoch osds.osd osds.up osds.in osds.weight osds.up_from osds.up_thru osds.down_at osds.lost_at pools.pool_name pg_temp")
	c.expectFields("osd tree", "nodes.id nodes.name nodes.type nodes.children stray")
	c.expectFields("osd map data name", "raw_pgid pgid up acting up_primary acting_primary")
	c.expectFields("pg dump", "pg_stats.pgid pg_stats.state pg_stats.up pg_stats.acting pg_stats.up_primary pg_stats.acting_primary")
	c.expectFields("pg stat", "num_pgs pgs_by_state")

	c.until("the cluster is healthy", func() bool { return c.run("health") == "HEALTH_OK\n" })
	c.expectText(c.run("-s"), "HEALTH_OK", "quorum a,b,c", "4 osds: 4 up, 4 in", "64 active+clean")
	c.expectText(c.run("osd", "tree"), "root default", "osd.3")
	c.expectText(c.run("osd", "dump"), "'data' replicated size 3 min_size 2", "pg_num 64", "osd.3 up in")
	c.expectText(c.run("pg", "dump"), "1.3f")
	c.expectText(c.run("daemon", "ls"), "mon.c", "osd.3")
	c.refuse(exitFailure, "osd.3", "daemon", "kill", "osd.9")
}

func testObjects(t *testing.T, c *cluster) {
	// Each size replaces a larger one, by way of a pipe and of a file.
	for seed, size := range []int{41*mebibyte + 1, 8*mebibyte + 1, 8 * mebibyte, 5, 0} {
		content, file := noiseText(byte(seed), size), filepath.Join(c.scratch, "file")
		c.put("data", "piped", content)
		c.run("object", "get", "data", "piped", file)
		c.expectFile(file, content)
		c.run("object", "put", "data", "copied", file)
		c.expectObject("data", "copied", content)
		if stat := decode[struct{ Size int }](c, "object", "stat", "data", "copied"); stat.Size != size {
			t.Errorf("an object of %d bytes has the size %d", size, stat.Size)
		}
	}
	precious, huge := filepath.Join(c.scratch, "precious"), filepath.Join(c.scratch, "huge")
	c.write(precious, "precious")
	c.write(huge, "")
	c.must(os.Truncate(huge, 1<<30+1))
	c.put("data", "piped", "kept")
	c.refuse(exitFailure, "at most 1.0 GiB", "object", "put", "data", "piped", huge)
	c.refuse(exitFailure, "is a directory", "object", "put", "data", "piped", c.scratch)
	c.expectObject("data", "piped", "kept")
	c.refuse(exitFailure, "no object", "object", "get", "data", "absent", precious)
	c.expectFile(precious, "precious")
	c.refuse(exitFailure, "osd pool ls", "object", "ls", "absent")

	c.refuse(exitFailure, `no object "absent"`, "object", "rm", "data", "piped", "absent", "copied")
	if left := c.run("object", "ls", "data", "-f", "json"); left != "[]\n" {
		t.Errorf("these are left: %s", left)
	}
}

func testNames(t *testing.T, c *cluster) {
	shown := map[string]string{"two words": "two words", "a\nb": `"a\nb"`, "\x1b[2J": `"\x1b[2J"`, "\xff": `"\xff"`, "\xfe": `"\xfe"`, "100%d": "100%d"}
	for name := range shown {
		c.run("object", "-N", "names", "put", "data", name, os.DevNull)
	}
	lines := strings.Split(strings.TrimSuffix(c.run("object", "-N", "names", "ls", "data"), "\n"), "\n")
	if slices.Sort(lines); !slices.Equal(lines, slices.Sorted(maps.Values(shown))) {
		t.Errorf("the listing is %q", lines)
	}
	var names []string
	for _, entry := range decode[[]struct {
		Name  string
		Exact []byte `json:"name_base64"`
	}](c, "object", "-N", "names", "ls", "data") {
		names = append(names, either(entry.Exact != nil, string(entry.Exact), entry.Name))
	}
	if slices.Sort(names); !slices.Equal(names, slices.Sorted(maps.Keys(shown))) {
		t.Errorf("the JSON listing is %q", names)
	}
	c.refuse(exitFailure, `\x1b`, "object", "put", "data", "name", "\x1b[2J")
}

func testKeys(t *testing.T, c *cluster) {
	for _, space := range []string{"omap", "xattr"} {
		c.run("object", space, "set", "data", "keyed", "b", space)
		if result := c.feed(strings.NewReader("\x00\xff"), "object", space, "set", "data", "keyed", "a"); result.status != 0 {
			t.Fatal(result)
		}
		c.put("data", "keyed", "data does not disturb keys")
		got := c.run("object", space, "ls", "data", "keyed") + c.run("object", space, "get", "data", "keyed", "a") + c.run("object", space, "get", "data", "keyed", "b")
		if got != "a\nb\n\x00\xff"+space {
			t.Errorf("%s holds %q", space, got)
		}
		c.run("object", space, "rm", "data", "keyed", "a")
		c.refuse(exitFailure, "no key", "object", space, "get", "data", "keyed", "a")
		c.refuse(exitFailure, "no key", "object", space, "rm", "data", "keyed", "a")
		c.refuse(exitFailure, "no object", "object", space, "ls", "data", "absent")
	}
}

func testPGs(t *testing.T, c *cluster) {
	placed := decode[pgReport](c, "osd", "map", "data", "name")
	if mapped, dumped := decode[pgReport](c, "pg", "map", placed.PGID), c.pg(placed.PGID); !slices.Equal(mapped.Acting, placed.Acting) || !slices.Equal(dumped.Acting, placed.Acting) {
		t.Errorf("osd map gives %+v, pg map %+v and pg dump %+v", placed, mapped, dumped)
	}
	for _, args := range [][]string{{"pg", placed.PGID, "query"}, {"pg", "query", placed.PGID}} {
		if state := decode[pgReport](c, args...).State; state != "active+clean" {
			t.Errorf("%q gives the state %q", args, state)
		}
	}
	for _, verb := range []string{"force-recovery", "cancel-force-recovery", "force-backfill", "cancel-force-backfill"} {
		c.expectText(c.run("pg", verb, "1.0", "1.1"), "2 pgs")
	}
	c.refuse(exitFailure, "--yes", "pg", "1.0", "mark_unfound_lost", "delete")
	c.expectText(c.run("pg", "1.0", "mark_unfound_lost", "revert", "--yes"), "gave up 0")
	c.refuse(exitFailure, "no pg 1.40", "pg", "1.40", "query")
}

func testSettings(t *testing.T, c *cluster) {
	const name = "mon_osd_down_out_interval"
	before := c.run("config", "get", "global", name)
	c.run("config", "set", "global", name, "5m")
	if after := c.run("config", "get", name); before != "30\n" || after != "300\n" {
		t.Errorf("the interval went from %q to %q", before, after)
	}
	c.expectText(c.run("config", "ls"), name, "osd_max_backfills")
	c.refuse(exitFailure, name, "config", "get", "global", "interval")
}

func testProfiles(_ *testing.T, c *cluster) {
	c.must(syscall.Kill(c.daemon("osd.0").PID, syscall.SIGUSR1))
	profile := func(kind string) string { return filepath.Join(c.dir, "logs", "osd.0."+kind+".pprof") }
	c.until("the profile has begun", func() bool { _, err := os.Stat(profile("cpu")); return err == nil })
	c.run("daemon", "stop", "osd.0")
	for _, kind := range []string{"cpu", "heap", "goroutine"} {
		if content, err := os.ReadFile(profile(kind)); err != nil || len(content) == 0 {
			c.t.Errorf("the %s profile has %d bytes (%v)", kind, len(content), err)
		}
	}
	c.run("daemon", "start", "osd.0")
}

func testPools(t *testing.T, c *cluster) {
	c.run("osd", "pool", "create", "my photos", "8", "--size", "2")
	c.refuse(exitFailure, "already exists", "osd", "pool", "create", "my photos")
	c.refuse(exitFailure, "cannot name a pool", "osd", "pool", "create", "a/b")
	if pools := decode[[]string](c, "osd", "pool", "ls"); !slices.Equal(pools, []string{"data", "my photos"}) {
		t.Errorf("the pools are %q", pools)
	}
	c.put("my photos", "cat", "cat")
	c.run("osd", "pool", "set", "my photos", "size", "3")
	c.run("osd", "pool", "set", "my photos", "recovery_priority", "-5")
	c.refuse(exitFailure, "min_size cannot be 4", "osd", "pool", "set", "my photos", "min_size", "4")
	c.expectText(c.run("osd", "pool", "ls", "detail"), "'my photos' replicated size 3 min_size 2 crush_rule 0 pg_num 8 pgp_num 8 recovery_priority -5")
	c.waitClean()
	c.expectObject("my photos", "cat", "cat")
}

func testOSDs(t *testing.T, c *cluster) {
	before := c.osdMap()
	c.refuse(exitFailure, "osd.9 does not exist", "osd", "out", "0", "9")
	c.refuse(exitFailure, "is up", "osd", "lost", "0", "--yes")
	for _, line := range []string{"out osd.1", "reweight 2 0.5", "primary-affinity 3 0", "set noscrub"} {
		c.run(append([]string{"osd"}, strings.Fields(line)...)...)
	}
	if now := c.osdMap(); now.OSDs[0].In != 1 || now.OSDs[1].In != 0 || now.OSDs[2].Weight != 0.5 || now.OSDs[3].PrimaryAffinity != 0 || now.Flags != "noscrub" {
		t.Errorf("the map is %+v", now)
	}
	if old := decode[mapReport](c, "osd", "dump", strconv.Itoa(before.Epoch)); fmt.Sprint(old) != fmt.Sprint(before) {
		t.Errorf("epoch %d was %+v, and now reads %+v", before.Epoch, before, old)
	}
	c.refuse(exitFailure, "epoch", "osd", "dump", "1000000")
	for _, line := range []string{"in 1", "reweight 2 1", "unset noscrub", "down 0"} {
		c.run(append([]string{"osd"}, strings.Fields(line)...)...)
	}
	c.until("osd.0 has booted again", func() bool { return c.osdMap().OSDs[0].UpFrom > before.OSDs[0].UpFrom })
	c.waitClean()
	if status := c.status(); status.OSDMap.In != 4 || slices.ContainsFunc(c.pgs(), func(pg pgReport) bool { return pg.ActingPrimary == 3 }) {
		t.Errorf("osd.1 is not in, or osd.3 still leads: %+v", status)
	}
}
