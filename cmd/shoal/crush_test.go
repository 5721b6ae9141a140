package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

const crushData = "../../crush/testdata/"

func TestCrushTestReproducesARealCluster(t *testing.T) {
	c := newCluster(t)
	table, err := os.ReadFile(crushData + "nine-osds.tsv")
	c.must(err)
	outputs := make(map[string]string)
	place := func(pool string, flags ...string) string {
		key := fmt.Sprint(pool, flags)
		if outputs[key] == "" {
			outputs[key] = c.run(append([]string{"crush", "test", crushData + "nine-osds.crushmap", "--rule", "5", "--num-rep", "2",
				"--min-x", "0", "--max-x", "255", "--pool-id", pool}, flags...)...)
		}
		return outputs[key]
	}
	rows := 0
	for line := range strings.Lines(string(table)) {
		columns := strings.Fields(line)
		pool, seed, _ := strings.Cut(columns[0], ".")
		x, err := strconv.ParseUint(seed, 16, 32)
		if err != nil {
			continue
		}
		rows++
		want := func(set string) string { return fmt.Sprintf("CRUSH rule 5 x %d [%s]\n", x, strings.Trim(set, "[]")) }
		c.expectText(place(pool), want(columns[2]))
		c.expectText(place(pool, "--weight", "osd.0=0"), want(columns[4]))
	}
	if rows != 139 {
		t.Errorf("the table has %d rows", rows)
	}
}

func TestCrushTestRefusesBadInput(t *testing.T) {
	c := newCluster(t)
	racks, broken := crushData+"racks.crushmap", filepath.Join(c.scratch, "broken")
	c.write(broken, "device 0 osd.0\nnonsense here\n")
	c.refuse(exitFailure, "line 2", "crush", "test", broken)
	c.refuse(exitFailure, "no such file", "crush", "test", broken+".absent")
	c.refuse(exitFailure, "no rule 77", "crush", "test", racks, "--rule", "77")
	c.refuse(exitFailure, "no device 777", "crush", "test", racks, "--weight", "777=0")
	c.refuse(exitUsage, "OSD=W", "crush", "test", racks, "--weight", "4")
	c.refuse(exitUsage, "above", "crush", "test", racks, "--min-x", "2", "--max-x", "1")
	if output := c.run("crush", "test", racks, "--min-x", "4294967295"); strings.Count(output, "\n") != 1 {
		t.Errorf("the last input gives:\n%s", output)
	}
}
