// Command bench is the program behind scripts/bench and scripts/bench-failures. It uses each system as a user
// would, one at a time, and prints what it measures.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

// settings are what every benchmark is told.
type settings struct {
	ctx context.Context
	// work holds the shoal binary, and each cluster while it runs.
	work string
	// scale multiplies the data and the files.
	scale int
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	var s settings
	flag.StringVar(&s.work, "work", "", "the directory with the shoal binary, which the scripts give")
	flag.IntVar(&s.scale, "scale", 1, "use this many times the data and the files")
	peers := flag.String("peers", "", "also run these: ceph, moosefs, or both with a comma")
	growth := flag.String("growth", "", "also run Shoal like this: tenfold, aged, or both with a comma")
	runs := flag.Int("runs", 3, "take the median of this many runs, each on a new cluster")
	failures := flag.Bool("failures", false, "run the benchmarks of scripts/bench-failures")
	flag.Parse()
	switch {
	case s.work == "":
		return errors.New("run this through scripts/bench")
	case s.scale < 1 || *runs < 1:
		return errors.New("-scale and -runs are at least 1")
	}
	var stop func()
	s.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if *failures {
		return s.runFailures(flag.Args())
	}
	chosen, err := choose(workloads, flag.Args())
	if err != nil {
		return err
	}
	systems := []named[func(*settings) system]{{"disk", newDisk}, {"shoal", func(s *settings) system { return newCluster(*s) }}}
	for _, more := range []struct {
		names string
		known []named[func(*settings) system]
	}{{*peers, []named[func(*settings) system]{{"ceph", newCeph}, {"moosefs", newMooseFS}}}, {*growth, variants}} {
		if more.names == "" {
			continue
		}
		others, err := choose(more.known, strings.Split(more.names, ","))
		if err != nil {
			return err
		}
		systems = append(systems, others...)
	}
	if os.Geteuid() != 0 {
		return errors.New("dropping the page cache before each read takes root")
	}
	var results table
	defer results.print(os.Stdout)
	// The systems take turns, so that a drift of the machine touches them alike.
	for range *runs {
		for _, each := range systems {
			own := s
			on := each.item(&own)
			if err := own.measure(on, chosen, results.column(each.name)); err != nil {
				return fmt.Errorf("%s: %w", each.name, err)
			}
		}
	}
	return nil
}

type named[T any] struct {
	name string
	item T
}

// choose returns those that are named, or all if none is.
func choose[T any](all []named[T], names []string) ([]named[T], error) {
	var known []string
	for _, each := range all {
		known = append(known, each.name)
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("%q is not one of %s", name, strings.Join(known, ", "))
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(each named[T]) bool { return len(names) > 0 && !slices.Contains(names, each.name) }), nil
}

func (s settings) runFailures(names []string) error {
	chosen, err := choose(failureBenchmarks, names)
	if err != nil {
		return err
	}
	for _, b := range chosen {
		c := newCluster(s)
		if err := using(c, func() { c.start(); b.item(c) }); err != nil {
			return fmt.Errorf("%s: %w", b.name, err)
		}
	}
	return nil
}

func (s settings) measure(on system, chosen []named[func(*trial)], record func(figure, float64)) error {
	return using(on, func() {
		t := &trial{settings: s, on: on, record: record}
		took := timed(on.start)
		_, hasOSDs := on.(objectStore)
		if _, filled := on.(aged); hasOSDs && !filled {
			record(startTime, took.Seconds())
		}
		for _, workload := range chosen {
			workload.item(t)
		}
	})
}
