// Package profile lets a daemon write pprof profiles to files, so that profiling needs no listening port.
// A process calls Serve once.
package profile

import (
	"context"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"runtime/pprof"
	"syscall"
	"time"
)

const (
	// wholeRunVariable, when set, makes a daemon profile itself from its start to its clean exit.
	wholeRunVariable = "SHOAL_PROFILE"
	sampleTime       = 10 * time.Second
)

// Serve writes PREFIX.cpu.pprof, PREFIX.heap.pprof and PREFIX.goroutine.pprof ten seconds after each
// SIGUSR1, or once for the whole run. The function that it returns finishes a profile in progress.
func Serve(prefix string, logger *slog.Logger) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	asked := make(chan os.Signal, 1)
	signal.Notify(asked, syscall.SIGUSR1)
	done := make(chan struct{})
	go func() {
		defer close(done)
		if os.Getenv(wholeRunVariable) != "" {
			record(ctx, prefix, logger)
		}
		for {
			select {
			case <-ctx.Done():
				return
			case <-asked:
				sample, end := context.WithTimeout(ctx, sampleTime)
				record(sample, prefix, logger)
				end()
			}
		}
	}()
	return func() { cancel(); <-done }
}

func record(ctx context.Context, prefix string, logger *slog.Logger) {
	write := func(kind string, fill func(io.Writer) error) {
		file, err := os.OpenFile(prefix+"."+kind+".pprof", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err == nil {
			defer file.Close()
			err = fill(file)
		}
		if err != nil {
			logger.Warn("cannot write a profile", "kind", kind, "error", err)
		}
	}
	write("cpu", func(out io.Writer) error {
		if err := pprof.StartCPUProfile(out); err != nil {
			return err
		}
		<-ctx.Done()
		pprof.StopCPUProfile()
		return nil
	})
	for _, kind := range []string{"heap", "goroutine"} {
		write(kind, func(out io.Writer) error { return pprof.Lookup(kind).WriteTo(out, 0) })
	}
	logger.Info("profiles written", "prefix", prefix)
}
