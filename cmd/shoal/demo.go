package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/units"
)

const (
	demoFileBytes = 3 << 20
	demoVictim    = "osd.1"
	// demoPatience bounds each wait for the PGs.
	demoPatience = "3m"
)

// demo is one narrated run. It drives its cluster with the commands that it shows.
type demo struct {
	*app
	binary, dir, files string
	pause              time.Duration
	sums               map[string][sha256.Size]byte
}

func (a *app) demoCommand() *cobra.Command {
	pause := units.Duration(6 * time.Second)
	command := leaf("demo", "Watch a throwaway cluster lose a disk and heal, in about a minute", "shoal demo\nshoal demo --pause 0",
		func(ctx context.Context, _ []string) error {
			if a.format == "json" {
				return usagef("the demo is a story, and has no JSON form")
			}
			ctx, stop := untilSignal(ctx)
			defer stop()
			return (&demo{app: a, pause: time.Duration(pause), sums: map[string][sha256.Size]byte{}}).run(ctx)
		})
	command.Long = "Makes a cluster in a temporary directory ($TMPDIR, about 1 GiB), and removes it at the end. No other cluster is touched."
	command.Flags().Var(&pause, "pause", "the time to leave for reading each step")
	command.Annotations = map[string]string{offline: "yes"}
	return command
}

func (d *demo) run(ctx context.Context) (err error) {
	if d.binary, err = os.Executable(); err != nil {
		return err
	}
	if d.dir, err = os.MkdirTemp("", "shoal-demo-"); err != nil {
		return fmt.Errorf("%w: set TMPDIR to a directory with 1 GiB free", err)
	}
	defer func() {
		if ctx.Err() != nil {
			err = errors.New("the demo was interrupted")
		}
		if removal := os.RemoveAll(d.dir); removal != nil {
			err = errors.Join(err, removal)
		} else if err == nil {
			d.say("\nThe throwaway cluster is gone. `shoal up` makes one that stays.")
		}
	}()

	d.say("1. Start a cluster of 3 monitors and 4 disks, which keeps 3 copies of everything.\n\n   $ shoal up")
	// In the foreground, the cluster ends with the demo however that ends.
	up := d.command(context.WithoutCancel(ctx), "up", "--format", "json")
	var complaints bytes.Buffer
	up.Stderr = &complaints
	welcome, err := up.StdoutPipe()
	if err == nil {
		err = up.Start()
	}
	if err != nil {
		return err
	}
	var started struct{ Mount, Dashboard string }
	if json.NewDecoder(welcome).Decode(&started) != nil {
		return fmt.Errorf("the cluster did not start (%w): %s", up.Wait(), strings.TrimSpace(complaints.String()))
	}
	defer func() { err = errors.Join(err, up.Process.Signal(syscall.SIGTERM), up.Wait()) }()
	d.files = filepath.Join(started.Mount, node.TrialPool)
	d.say("   It is mounted at %s\n   Follow it at %s\n   or with: shoal --dir %s watch", display.Name(started.Mount), started.Dashboard, display.Word(d.dir))
	return d.tell(ctx)
}

func (d *demo) tell(ctx context.Context) error {
	type act = func(context.Context) error
	shoal := func(words string) act { return func(ctx context.Context) error { return d.shoal(ctx, words) } }
	write := func(count int) act { return func(ctx context.Context) error { return d.copyFiles(ctx, count) } }
	clean := shoal("wait clean --timeout " + demoPatience)
	steps := []struct {
		story string
		acts  []act
	}{
		{"Copy files in, and note their checksums. Each is on three disks when its copy ends.", []act{write(48), shoal("pg stat")}},
		{"Kill one disk's process with no warning. Its placement groups (PGs) regroup on the two copies that are left.",
			[]act{shoal("osd set noout"), shoal("daemon kill " + demoVictim), shoal("wait active --timeout " + demoPatience), shoal("pg stat")}},
		{"They are degraded, and still serve. Copy more files, and read all of them back.", []act{write(16), d.verify}},
		{"Mark the disk out, as the monitors would have done but for noout. The other disks backfill its share.",
			[]act{shoal("osd out " + demoVictim), shoal("osd unset noout"), clean}},
		{"Every file has three copies again, with one disk dead.", []act{shoal("osd tree")}},
		{"Bring the disk back. The others backfill its share onto it again.",
			[]act{shoal("daemon start " + demoVictim), shoal("osd in " + demoVictim), clean}},
		{"Check every byte.", []act{d.verify, shoal("health")}},
	}
	for index, step := range steps {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(d.pause):
		}
		d.say("\n%d. %s\n", index+2, step.story)
		for _, act := range step.acts {
			if err := act(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// say leaves a failure to write for the end, where it is reported.
func (d *demo) say(format string, args ...any) {
	d.line(format, args...)
	_ = d.out.Flush()
}

func (d *demo) command(ctx context.Context, args ...string) *exec.Cmd {
	command := exec.CommandContext(ctx, d.binary, append(args, "--dir", d.dir)...)
	// A key in the environment would point the commands at the user's own cluster.
	command.Env = append(os.Environ(), "SHOAL_KEY=", "NOTIFY_SOCKET=")
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	return command
}

func (d *demo) shoal(ctx context.Context, words string) error {
	d.say("   $ shoal %s", strings.TrimSuffix(words, " --timeout "+demoPatience))
	command := d.command(ctx, strings.Fields(words)...)
	// The terminal gets the command's own progress bar. It is never stopped for writing there, unless TOSTOP is set.
	command.Stderr = os.Stderr
	output, err := command.Output()
	for text := range strings.Lines(string(output)) {
		d.say("   %s", strings.TrimRight(text, "\n"))
	}
	if err != nil {
		return fmt.Errorf("`shoal %s` failed: %w", words, err)
	}
	return nil
}

func (d *demo) copyFiles(ctx context.Context, count int) error {
	content, began := make([]byte, demoFileBytes), time.Now()
	for range count {
		_, _ = rand.Read(content) // It never fails.
		name := fmt.Sprintf("file-%02d", len(d.sums))
		if err := errors.Join(os.WriteFile(filepath.Join(d.files, name), content, 0o644), ctx.Err()); err != nil {
			return err
		}
		d.sums[name] = sha256.Sum256(content)
	}
	d.say("   Copied %d files, %s, in %.1f s.", count, humanize.IBytes(uint64(count)*demoFileBytes), time.Since(began).Seconds())
	return nil
}

func (d *demo) verify(ctx context.Context) error {
	for name, sum := range d.sums {
		content, err := os.ReadFile(filepath.Join(d.files, name))
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if sha256.Sum256(content) != sum {
			return fmt.Errorf("%s does not match its checksum", name)
		}
	}
	d.say("   All %d files match their SHA-256 checksums.", len(d.sums))
	return nil
}
