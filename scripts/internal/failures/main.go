// Command failures is the program behind scripts/bench-failures. It uses the shoal binary as a user would,
// with a new trial cluster for each benchmark, and prints what it measures.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
)

type benchmark struct {
	name string
	run  func(*cluster)
}

var benchmarks = []benchmark{
	{"stall", stalls}, {"ranges", changedRanges}, {"epochs", missedEpochs}, {"backfill", backfill}, {"saturation", saturation},
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "bench-failures:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) == 0 {
		return fmt.Errorf("run this through scripts/bench-failures")
	}
	work, names := args[0], args[1:]
	for _, name := range names {
		if !slices.ContainsFunc(benchmarks, func(b benchmark) bool { return b.name == name }) {
			return fmt.Errorf("there is no benchmark %q", name)
		}
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	for _, b := range benchmarks {
		if len(names) > 0 && !slices.Contains(names, b.name) {
			continue
		}
		if err := onNewCluster(ctx, work, b.run); err != nil {
			return fmt.Errorf("%s: %w", b.name, err)
		}
	}
	return nil
}
