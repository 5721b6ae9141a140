package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
)

const mebibyte = 1 << 20

// noise returns the same random bytes for the same seed, without end.
func noise(seed byte) io.Reader { return rand.NewChaCha8([32]byte{seed}) }

func noiseText(seed byte, size int) string {
	text := make([]byte, size)
	_, _ = io.ReadFull(noise(seed), text)
	return string(text)
}

// job is a program that runs while the test injures the cluster.
type job struct {
	output bytes.Buffer
	done   chan struct{}
	err    error
}

func (c *cluster) startJob(input io.Reader, args ...string) *job {
	ctx, cancel := context.WithTimeout(c.t.Context(), 6*patience)
	j := &job{done: make(chan struct{})}
	command := exec.CommandContext(ctx, args[0], args[1:]...)
	command.Stdin, command.Stdout, command.Stderr, command.WaitDelay = input, &j.output, &j.output, time.Second
	c.must(command.Start())
	go func() {
		defer cancel()
		j.err = command.Wait()
		close(j.done)
	}()
	return j
}

func (j *job) running() bool {
	select {
	case <-j.done:
		return false
	default:
		return true
	}
}

// tripwire is an empty reader that acts when a stream reaches it. The stream waits only until the action
// has begun, so that writes are in flight during it.
type tripwire func()

func (w tripwire) Read([]byte) (int, error) { w(); return 0, io.EOF }

// digestTree maps each name under a directory to what it holds.
func digestTree(root string) (map[string]string, error) {
	var mu sync.Mutex
	var readers errgroup.Group
	readers.SetLimit(8)
	digests := make(map[string]string)
	walkErr := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		readers.Go(func() (err error) {
			digest := "directory"
			if entry.Type() == fs.ModeSymlink {
				digest, err = os.Readlink(path)
			} else if !entry.IsDir() {
				var content []byte
				content, err = os.ReadFile(path)
				digest = fmt.Sprintf("%x", sha256.Sum256(content))
			}
			mu.Lock()
			defer mu.Unlock()
			digests[strings.TrimPrefix(path, root)] = digest
			return err
		})
		return nil
	})
	if err := readers.Wait(); err != nil {
		return nil, err
	}
	return digests, walkErr
}

func (c *cluster) expectCopies(pool string, streamSize int64, tree map[string]string) {
	c.t.Helper()
	stream, err := os.Open(filepath.Join(pool, "stream"))
	c.must(err)
	defer stream.Close()
	source, want, got := noise(1), make([]byte, mebibyte), make([]byte, mebibyte)
	for offset := int64(0); offset < streamSize; offset += mebibyte {
		_, _ = io.ReadFull(source, want)
		if _, err := io.ReadFull(stream, got); err != nil || !bytes.Equal(got, want) {
			c.t.Fatalf("the stream differs in the mebibyte at %d (%v)", offset, err)
		}
	}
	if count, err := stream.Read(got); count != 0 || err != io.EOF {
		c.t.Fatalf("the stream goes on for %d bytes past its end (%v)", count, err)
	}
	copied, err := digestTree(filepath.Join(pool, "src"))
	c.must(err)
	for name, digest := range tree {
		if copied[name] != digest {
			c.t.Fatalf("src%s is %q, want %q", name, copied[name], digest)
		}
	}
	if len(copied) != len(tree) {
		c.t.Fatalf("the copy has %d names, want %d", len(copied), len(tree))
	}
}

func TestCopiesSurviveKills(t *testing.T) {
	streamSize, part := int64(256*mebibyte), "src/cmd/go"
	if *full {
		streamSize, part = 1024*mebibyte, "src"
	}
	goroot, err := exec.Command("go", "env", "GOROOT").Output()
	c := newCluster(t)
	c.must(err)
	source, err := filepath.EvalSymlinks(filepath.Join(strings.TrimSpace(string(goroot)), part))
	c.must(err)
	tree, err := digestTree(source)
	c.must(err)
	c.up()
	// The killed OSD is to catch up when it returns, however slow this machine is.
	c.run("osd", "set", "noout")

	// dd's input passes two marks, and cannot end before both kills are over.
	first, second, killed := make(chan struct{}), make(chan struct{}), make(chan struct{})
	random := noise(1)
	dd := c.startJob(io.MultiReader(
		io.LimitReader(random, streamSize/8), tripwire(func() { close(first) }),
		io.LimitReader(random, streamSize/8), tripwire(func() { close(second) }),
		io.LimitReader(random, streamSize/2), tripwire(func() {
			select {
			case <-killed:
			case <-t.Context().Done():
			}
		}),
		io.LimitReader(random, streamSize/4),
	), "dd", "of="+c.file("stream"), "bs=1M", "iflag=fullblock", "status=none")
	cp := c.startJob(nil, "cp", "-r", "--no-preserve=mode", source, c.file("src"))
	leader := "mon." + c.status().Leader
	for _, step := range []struct {
		mark   chan struct{}
		victim string
	}{{first, "osd.1"}, {second, leader}} {
		select {
		case <-step.mark:
		case <-dd.done:
		}
		c.run("daemon", "kill", step.victim)
		if !dd.running() || !cp.running() {
			t.Errorf("%s was not killed in the middle: dd runs %t, cp runs %t", step.victim, dd.running(), cp.running())
		}
	}
	close(killed)
	for name, j := range map[string]*job{"dd": dd, "cp": cp} {
		if <-j.done; j.err != nil || j.output.Len() > 0 {
			t.Fatalf("%s: %v\n%s", name, j.err, j.output.String())
		}
	}

	other := filepath.Join(c.scratch, "second")
	c.run("mount", other, "--detach")
	c.expectCopies(filepath.Join(other, "data"), streamSize, tree)

	c.run("daemon", "start", "osd.1")
	c.run("daemon", "start", leader)
	c.waitClean()
	for _, pg := range c.pgs() {
		if pg.State != "active+clean" || len(pg.Acting) != 3 {
			t.Fatalf("after the restart: %+v", pg)
		}
	}

	c.run("down")
	c.expectNothingLeft()
	c.up()
	c.expectCopies(c.file(""), streamSize, tree)

	last := noiseText(2, 5*mebibyte)
	c.write(c.file("last"), last)
	c.killEverything()
	c.up()
	c.expectFile(c.file("last"), last)
	c.expectCopies(c.file(""), streamSize, tree)
	c.waitClean()
}
