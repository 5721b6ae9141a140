package main

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

func TestWatch(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--no-mount", "--mons", "1")
	c.run("config", "set", "global", "mon_osd_down_out_interval", "600")
	c.waitClean()
	// The piped output has the status only once.
	c.awaitHealthy()

	log, err := os.Create(filepath.Join(c.scratch, "events"))
	c.must(err)
	defer log.Close()
	piped := c.command(t.Context(), "-w")
	piped.Stdout = log
	c.must(piped.Start())
	logged := func(pattern string) {
		t.Helper()
		c.until("the piped output has "+pattern, func() bool {
			text, _ := os.ReadFile(log.Name())
			return regexp.MustCompile(pattern).Match(text)
		})
	}
	logged(`health: +HEALTH_OK`)

	tmux := func(args ...string) string {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		command := exec.CommandContext(ctx, "tmux", append([]string{"-u", "-f", os.DevNull, "-S", "tmux"}, args...)...)
		command.Dir, command.Env = c.scratch, append(os.Environ(), "SHOAL_DIR="+c.dir, "SHOAL="+c.binary, "LC_ALL=C.UTF-8")
		output, err := command.CombinedOutput()
		if err != nil {
			t.Errorf("tmux %q: %v: %s", args, err, output)
		}
		return string(output)
	}
	tmux("new-session", "-d", "-x", "80", "-y", "24", "sh", "-c", `"$SHOAL" watch; echo "ended with $?"; read line`)
	defer tmux("kill-server")
	shows := func(pattern string) {
		t.Helper()
		var pane string
		defer func() {
			if t.Failed() {
				t.Logf("the terminal shows:\n%s", pane)
			}
		}()
		c.until("the terminal shows "+pattern, func() bool {
			pane = tmux("capture-pane", "-p")
			return t.Failed() || regexp.MustCompile("(?s)"+pattern).MatchString(pane)
		})
	}
	shows(`HEALTH_OK.*osd\.3 up.*64 clean\ndata +·{64}\n.*Clients.*Repair`)

	c.run("daemon", "kill", "osd.2")
	shows(`HEALTH_WARN.*osd\.2 DOWN, out in \d+m\d+s.*D \d+ degraded\ndata +[·D]{64}\n.*epoch \d+: osd\.2`)
	logged(`epoch \d+: osd\.2 .*\n(?s:.*)64 pgs: .*degraded`)
	tmux("resize-window", "-x", "160", "-y", "45")
	shows(`^Shoal[^\n]{148}q quits`)

	c.run("daemon", "kill", "mon.a")
	shows(`Lost the cluster.*This is how it was`)
	logged(`\[ERR\] lost the cluster`)
	c.run("daemon", "start", "mon.a")
	logged(`found the cluster again`)
	tmux("send-keys", "q")
	shows(`^ended with 0\s*$`)
	c.must(piped.Process.Signal(syscall.SIGINT))
	c.must(piped.Wait())
}

func TestDemo(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	ctx, cancel := context.WithTimeout(t.Context(), 3*patience)
	defer cancel()
	demo := c.command(ctx, "demo", "--pause", "0")
	demo.Env = append(demo.Env, "TMPDIR="+c.scratch)
	output, err := demo.CombinedOutput()
	if err != nil || !regexp.MustCompile(`(?s)degraded.*osd\.1 +down.*All 64 files match.*HEALTH_OK`).Match(output) {
		t.Errorf("the demo ended with %v:\n%s", err, output)
	}
	if left, _ := os.ReadDir(c.scratch); len(left) > 0 || c.mounts() != nil {
		t.Errorf("the demo left %v and the mounts %s", left, strings.Join(c.mounts(), " "))
	}
}
