package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/profile"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/fs/mount"
)

// logLevel is the level of a launched process's log.
var logLevel slog.LevelVar

// runCommand holds the processes that other commands launch.
func (a *app) runCommand() *cobra.Command {
	var options mount.Options
	extraMount := leaf("mount PATH", "Serve a detached mount", "", func(ctx context.Context, args []string) error {
		return a.asChild(ctx, fmt.Sprint("mount.", os.Getpid()), func(ctx context.Context, parent *supervisor.Parent) error {
			settings, err := a.dir.Load()
			if err != nil {
				return err
			}
			a.dir.ShareCores()
			options.Logger, options.Level = slog.With("mount", args[0]), &logLevel
			options.Ready = func() { parent.Tell(supervisor.Event{Ready: true}) }
			return a.dir.ServeMount(ctx, settings, args[0], options)
		})
	})
	addMountFlags(extraMount, &options)
	command := group("run", "Be a daemon", extraMount,
		leaf("daemon NAME", "Be a supervised daemon", "", a.runDaemon),
		leaf("supervisor", "Be a detached supervisor", "", a.runSupervisor))
	command.Hidden = true
	return command
}

func (a *app) runDaemon(ctx context.Context, args []string) error {
	return a.asChild(ctx, args[0], func(ctx context.Context, parent *supervisor.Parent) error {
		return a.dir.Serve(ctx, args[0], node.Process{
			Instance: parent.Instance,
			Logger:   slog.Default(),
			Level:    &logLevel,
			Ready:    func(addr string) { parent.Tell(supervisor.Event{Ready: true, Text: addr}) },
		})
	})
}

func (a *app) runSupervisor(ctx context.Context, _ []string) error {
	return a.asChild(ctx, node.SupervisorName, func(ctx context.Context, parent *supervisor.Parent) error {
		heldLock = parent.Lock()
		return a.dir.Run(ctx, node.Hooks{
			Logger: slog.Default(),
			Ready: func(trouble error) {
				event := supervisor.Event{Ready: true}
				if trouble != nil {
					event.Text = trouble.Error()
				}
				parent.Tell(event)
			},
			Note: func(text string) {
				slog.Warn("note", "text", text)
				parent.Tell(supervisor.Event{Text: text})
			},
		})
	})
}

// asChild runs the body of a launched process, whose standard error is its log.
func (a *app) asChild(ctx context.Context, name string, body func(context.Context, *supervisor.Parent) error) error {
	parent, err := supervisor.Attach()
	if err != nil {
		return err
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	_ = logLevel.UnmarshalText([]byte(os.Getenv("SHOAL_LOG"))) // Anything else leaves it at info.
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: &logLevel})))
	slog.Info("starting", "name", name, "pid", os.Getpid(), "version", buildVersion().Version)
	endProfiles := profile.Serve(a.dir.Path("logs", name), slog.Default())
	err = body(ctx, parent)
	endProfiles()
	if err != nil && (ctx.Err() == nil || !errors.Is(err, context.Canceled)) {
		parent.Tell(supervisor.Failure(err))
		// Returning the error would put a line of another shape in the log.
		slog.Error("failed", "error", err)
		os.Exit(exitFailure)
	}
	return nil
}

// untilSignal returns a context that ends when the process is asked to stop or loses its terminal.
// Further signals are ignored, because stopping is bounded and cutting it short would leave a dead mount.
func untilSignal(ctx context.Context) (context.Context, context.CancelFunc) {
	// With a handler, a write to a closed standard output fails instead of killing the process.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	signals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) {
		signals = append(signals, syscall.SIGHUP)
	}
	return signal.NotifyContext(ctx, signals...)
}

// launchDetached starts a process that outlives this one, and returns once it is ready. If the context ends
// first, the process is stopped. One that is ready with a complaint is left running, and that is the error.
func launchDetached(ctx context.Context, command supervisor.Command) error {
	command.Detached = true
	child, err := supervisor.Launch(command)
	if err != nil {
		return err
	}
	for {
		select {
		case event := <-child.Events():
			if event.Ready && event.Text != "" {
				return errors.New(event.Text)
			}
			if event.Ready {
				return nil
			}
			note("%s", event.Text)
		case <-ctx.Done():
			child.Signal(syscall.SIGTERM)
			<-child.Exited()
			return errors.New("interrupted, and stopped again: run the same command to carry on")
		case <-child.Exited():
			if child.Err() == nil {
				return errors.New("it was stopped before it was ready")
			}
			return child.Err()
		}
	}
}
