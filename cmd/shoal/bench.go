package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cmd/shoal/internal/bench"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/units"
)

const (
	maxBenchInFlight = 1024
	// maxBenchMemory bounds the size of an object times the number in flight.
	maxBenchMemory = 512 << 20
	// benchFill is the most that a read benchmark writes for itself.
	benchFill = 1 << 30
)

// benchmark is one run of `shoal bench`.
type benchmark struct {
	*objectCommands
	size     units.Size
	inFlight int
	keep     bool
	runName  string

	mode   string
	length units.Duration
	pool   *client.Pool
	// interrupted ends at the first signal, after which the benchmark reports and cleans up.
	interrupted context.Context
}

func (a *app) benchCommand() *cobra.Command {
	b := &benchmark{objectCommands: &objectCommands{app: a}, size: 4 << 20}
	command := leaf("bench POOL SECONDS write|seq|rand", "Measure how fast a pool writes or reads objects",
		"shoal bench data 10 write\nshoal bench data 10 rand -b 4k -t 32 -f json", func(ctx context.Context, args []string) error {
			if err := b.parse(args[1], args[2]); err != nil {
				return usageError{err}
			}
			a.dir.ShareCores()
			return b.on(b.run)(ctx, args[:1])
		})
	command.Long = `Writes new objects, reads each once (seq), or reads them at random (rand), and checks every byte read.
A read uses the objects that an earlier --no-cleanup left, whatever their size. Without those it first writes
its own, for up to SECONDS or 1 GiB. What a run wrote is removed at its end, also after Ctrl-C.
` + "`shoal object purge POOL -N " + bench.Namespace + "` removes whatever is left."
	command.Flags().VarP(&b.size, "block-size", "b", "write objects of this size, up to 8 MiB")
	command.Flags().IntVarP(&b.inFlight, "concurrent-ios", "t", 16, "keep `N` operations in flight")
	command.Flags().BoolVar(&b.keep, "no-cleanup", false, "keep the objects for later reads, in place of any kept before")
	command.Flags().StringVar(&b.runName, "run-name", "last", "keep or find the objects under this `NAME`")
	return command
}

func (b *benchmark) parse(seconds, mode string) error {
	b.mode = mode
	switch err := b.length.Set(seconds); {
	case err != nil:
		return err
	case b.length == 0:
		return errors.New("SECONDS must be more than 0")
	case !slices.Contains([]string{"write", "seq", "rand"}, mode):
		return fmt.Errorf("there is no benchmark %q: choose write, seq or rand", mode)
	case b.size == 0 || b.size > object.MaxData:
		return fmt.Errorf("-b is from 1 byte to %s", units.Size(object.MaxData))
	case b.inFlight < 1 || b.inFlight > maxBenchInFlight:
		return fmt.Errorf("-t is from 1 to %d", maxBenchInFlight)
	}
	return errors.Join(b.checkMemory(int(b.size)), b.record().Check())
}

func (b *benchmark) checkMemory(size int) error {
	if size*b.inFlight > maxBenchMemory {
		return fmt.Errorf("at most %s can be in flight: lower -t to %d", units.Size(maxBenchMemory), maxBenchMemory/size)
	}
	return nil
}

// record names the object that describes the kept run.
func (b *benchmark) record() object.Name {
	return object.Name{Namespace: bench.Namespace, Name: "run " + b.runName}
}

func (b *benchmark) run(ctx context.Context, t target, _ []string) (err error) {
	var stop func()
	b.pool = t.pool
	b.interrupted, stop = signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	// A second signal kills the process, in case the cluster is too ill for the cleaning up.
	context.AfterFunc(b.interrupted, stop)

	kept, err := b.findKept(ctx)
	if err != nil {
		return err
	}
	data := kept
	if b.mode == "write" || kept == nil {
		data = bench.NewData(int(b.size))
		defer func() { err = b.tidy(ctx, data, kept, err) }()
	}
	if b.mode != "write" && kept == nil {
		limit := int64(benchFill / data.Size)
		if _, _, err := b.timed("write", data, func(load bench.Load) error { return data.Write(ctx, load, limit) }); err != nil {
			return err
		}
	}
	meter, took, err := b.timed(b.mode, data, func(load bench.Load) error {
		if b.mode == "write" {
			return data.Write(ctx, load, math.MaxInt64)
		}
		return data.Read(ctx, load, b.mode == "rand")
	})
	if err == nil {
		err = b.show(t.poolName, data.Size, meter, took)
	}
	if err == nil && b.interrupted.Err() != nil {
		err = errors.New("interrupted, so the figures cover only part of the time")
	}
	return errors.Join(err, b.out.Flush())
}

func (b *benchmark) findKept(ctx context.Context) (*bench.Data, error) {
	result, err := b.pool.Do(ctx, b.record(), object.NewOp().Read(0, 1024))
	if errors.Is(err, object.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	kept := new(bench.Data)
	if json.Unmarshal(result.Output(0).Data, kept) != nil || kept.Size < 1 || kept.Size > object.MaxData {
		return nil, fmt.Errorf("%q is not the record of a run: remove it with `shoal object purge POOL -N %s`", b.record().Name, bench.Namespace)
	}
	if b.mode != "write" {
		note("reading the %d objects of %s that an earlier run kept", kept.Count, units.Size(kept.Size))
		err = b.checkMemory(kept.Size)
	}
	return kept, err
}

// tidy removes the objects that this run wrote, or else keeps them and removes those that were kept before.
func (b *benchmark) tidy(ctx context.Context, written, kept *bench.Data, failure error) error {
	unwanted := written
	if b.keep && failure == nil {
		record, _ := json.Marshal(written) // Numbers and text always encode.
		if _, failure = b.pool.Do(ctx, b.record(), object.NewOp().Truncate(0).Write(0, record)); failure == nil {
			unwanted = kept
		}
	}
	if unwanted == nil || errors.Is(failure, object.ErrDenied) {
		return failure
	}
	if _, err := removeAll(ctx, b.pool, bench.Namespace, unwanted.Names(), unwanted.Count); err != nil {
		return errors.Join(failure, fmt.Errorf("cleaning up: %w; `shoal object purge POOL -N %s` removes what is left", err, bench.Namespace))
	}
	return failure
}

// timed runs one phase for the benchmark's length, and shows its progress.
func (b *benchmark) timed(title string, data *bench.Data, phase func(bench.Load) error) (*bench.Meter, time.Duration, error) {
	length := time.Duration(b.length)
	running, cancel := context.WithTimeout(b.interrupted, length)
	defer cancel()
	bar := display.NewProgress(title, display.Items, 0)
	defer bar.End()
	meter, began, ended := new(bench.Meter), time.Now(), make(chan error)
	go func() {
		ended <- phase(bench.Load{Pool: b.pool, InFlight: b.inFlight, Stop: running.Done(), Meter: meter})
	}()
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for before, since := int64(0), began; ; {
		select {
		case err := <-ended:
			return meter, time.Since(began), err
		case <-ticker.C:
			count, now := meter.Count(), time.Now()
			rate, second := float64(count-before)/now.Sub(since).Seconds(), int64(now.Sub(began)/time.Second)
			bar.Set(second, int64(math.Ceil(length.Seconds())), fmt.Sprintf("%.1f MiB/s, %.0f op/s at %d s", rate*float64(data.Size)/(1<<20), rate, second))
			before, since = count, now
		}
	}
}

// show uses the JSON field names of rados bench, where it has them.
func (b *benchmark) show(pool string, size int, meter *bench.Meter, took time.Duration) error {
	verb := "read"
	if b.mode == "write" {
		verb = "write"
	}
	count, latency := meter.Count(), meter.Latency()
	rate := float64(count) / took.Seconds()
	bandwidth := rate * float64(size) / (1 << 20)
	return b.report(fields{
		"pool": pool, "mode": b.mode, "concurrent_ios": b.inFlight, "object_size": size, verb + "_size": size,
		"total_time_run": took.Seconds(), "total_" + verb + "s_made": count, "bandwidth": bandwidth, "average_iops": rate,
		"average_latency": latency.Mean, "stddev_latency": latency.Deviation, "min_latency": latency.Min,
		"median_latency": latency.Median, "p99_latency": latency.P99, "max_latency": latency.Max,
	}, func() {
		table := display.NewTable(b.out, "Operations:", fmt.Sprintf("%d %ss of %s in %.2f s, %d at a time", count, verb, units.Size(size), took.Seconds(), b.inFlight))
		table.Row("Bandwidth:", fmt.Sprintf("%.1f MiB/s", bandwidth))
		table.Row("Average IOPS:", fmt.Sprintf("%.0f", rate))
		table.Row("Latency, ms:", fmt.Sprintf("mean %.2f, min %.2f, median %.2f, 99%% %.2f, max %.2f",
			1e3*latency.Mean, 1e3*latency.Min, 1e3*latency.Median, 1e3*latency.P99, 1e3*latency.Max))
		table.End()
	})
}
