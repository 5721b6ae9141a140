package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"shoal/cluster/osdmap"
	"shoal/crush"
)

const (
	// defaultInputs is how many inputs crushtool tries.
	defaultInputs = 1024
	// maxJSONInputs bounds a report that is built in memory. Plain output is streamed.
	maxJSONInputs = 1 << 20
)

type crushTest struct {
	rule, copies int
	minX, maxX   uint32
	pool         uint32
	hashed       bool
	weights      []string
}

func (a *app) crushCommand() *cobra.Command {
	var test crushTest
	var command *cobra.Command
	command = leaf("test MAPFILE", "Show where a CRUSH map in Ceph's text format places each input",
		"shoal crush test racks.crushmap --rule 0 --num-rep 3 --min-x 0 --max-x 9 --weight 4=0",
		func(_ context.Context, args []string) error {
			test.hashed = command.Flags().Changed("pool-id")
			if !command.Flags().Changed("max-x") {
				test.maxX = max(test.minX, test.minX+defaultInputs-1)
			}
			return a.testCrush(args[0], test)
		})
	command.Annotations = map[string]string{offline: "yes"}
	flags := command.Flags()
	flags.IntVar(&test.rule, "rule", 0, "use the rule with id `N`")
	flags.IntVar(&test.copies, "num-rep", osdmap.DefaultPoolSize, "ask for `R` devices")
	flags.Uint32Var(&test.minX, "min-x", 0, "start at input `A`")
	flags.Uint32Var(&test.maxX, "max-x", 0, "end at input `B` (default A+1023)")
	flags.Uint32Var(&test.pool, "pool-id", 0, "hash each input with the pool id `P`, as for a PG")
	flags.StringArrayVar(&test.weights, "weight", nil, "reweight a device, as `OSD=W` with W from 0 (out) to 1; may be repeated")
	return group("crush", "Try CRUSH maps without a cluster", command)
}

func (a *app) testCrush(path string, test crushTest) error {
	switch {
	case test.copies < 1 || test.copies > crush.MaxCount:
		return usagef("--num-rep cannot be %d: it lies between 1 and %d", test.copies, crush.MaxCount)
	case test.minX > test.maxX:
		return usagef("--min-x %d is above --max-x %d", test.minX, test.maxX)
	case a.format == "json" && test.maxX-test.minX >= maxJSONInputs:
		return usagef("a JSON report holds at most %d inputs: narrow the range, or use plain output", maxJSONInputs)
	}
	crushMap, err := readCrushMap(path)
	if err != nil {
		return err
	}
	if _, known := crushMap.Rule(test.rule); !known {
		var rules []string
		for _, rule := range crushMap.Rules() {
			rules = append(rules, fmt.Sprintf("%d (%s)", rule.ID, rule.Name))
		}
		return fmt.Errorf("the map has no rule %d: choose with --rule among its rules, which are %s", test.rule, cmp.Or(strings.Join(rules, ", "), "none"))
	}
	reweights, err := parseReweights(crushMap, test.weights)
	if err != nil {
		return err
	}
	var mappings []fields
	for x := uint64(test.minX); x <= uint64(test.maxX); x++ {
		input := uint32(x)
		if test.hashed {
			input = crush.Hash2(input, test.pool)
		}
		devices := crushMap.Place(test.rule, input, test.copies, reweights)
		if a.format == "json" {
			mappings = append(mappings, fields{"rule": test.rule, "x": x, "osds": orEmpty(devices)})
		} else if _, err := fmt.Fprintf(a.out, "CRUSH rule %d x %d %s\n", test.rule, x, osdList(devices)); err != nil {
			return err
		}
	}
	return a.report(mappings, func() {})
}

// openInput opens a file, or standard input for "-".
func openInput(path string) (*os.File, error) {
	if path == "-" {
		return os.Stdin, nil
	}
	return os.Open(path)
}

func readCrushMap(path string) (*crush.Map, error) {
	file, err := openInput(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, crush.MaxTextBytes+1))
	if err != nil {
		return nil, err
	}
	crushMap, err := crush.Parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return crushMap, nil
}

func parseReweights(crushMap *crush.Map, given []string) ([]crush.Weight, error) {
	var reweights []crush.Weight
	for _, device := range crushMap.Devices() {
		reweights = append(reweights, make([]crush.Weight, int(device.ID)+1-len(reweights))...)
		reweights[device.ID] = crush.One
	}
	for _, pair := range given {
		name, text, found := strings.Cut(pair, "=")
		id, err := osdmap.ParseOSDID(name)
		if err != nil || !found {
			return nil, usagef("--weight cannot be %q: write it as OSD=W, as in 4=0.5", pair)
		}
		weight, err := parseShare(text)
		if err != nil {
			return nil, err
		}
		if _, known := crushMap.Device(int32(id)); !known {
			return nil, fmt.Errorf("the map has no device %d for --weight to change", int(id))
		}
		reweights[id] = weight
	}
	return reweights, nil
}

func parseShare(text string) (crush.Weight, error) {
	weight, err := crush.ParseWeight(text)
	if err != nil || weight > crush.One {
		return 0, usagef("%q is not a number from 0 to 1", text)
	}
	return weight, nil
}
