package gossip

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

// keyVariable turns the test binary into the member osd.3.
const keyVariable = "SHOAL_TEST_GOSSIP_KEY"

func TestMain(m *testing.M) {
	if key := os.Getenv(keyVariable); key != "" {
		runMember(key)
		return
	}
	m.Run()
}

// runMember prints its address and then each failure that it sees, until its input ends.
func runMember(key string) {
	n, err := Start(Config{Name: "osd.3", Bind: "127.0.0.1:0", Key: []byte(key), OnFailed: func(name string, _ uint64) { fmt.Println(name) }})
	if err != nil {
		panic(err)
	}
	defer n.Close()
	n.SetHeartbeat(Heartbeat{Epoch: 1})
	fmt.Println(n.Addr())
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func TestPausedProcessFailsAndWakesWithoutAccusing(t *testing.T) {
	c := newCluster(t, sevenNames[:6]...)
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	child := exec.CommandContext(t.Context(), os.Args[0])
	child.Env = append(os.Environ(), keyVariable+"="+c.key)
	input, err := child.StdinPipe()
	check(err)
	pipe, err := child.StdoutPipe()
	check(err)
	check(child.Start())
	output := bufio.NewReader(pipe)
	address, err := output.ReadString('\n')
	check(err)
	addresses := c.addresses()
	addresses["osd.3"] = strings.TrimSpace(address)
	for _, n := range c.nodes {
		n.SetPeers(addresses)
	}
	heard := func(_ string, n *testNode) bool { return n.heartbeats["osd.3"].Epoch == 1 && len(n.Failed()) == 0 }
	c.await("the process", heard)

	check(child.Process.Signal(syscall.SIGSTOP))
	c.await("the process fail", func(_ string, n *testNode) bool {
		clear(n.heartbeats)
		return n.failures["osd.3"] > 0
	})
	check(child.Process.Signal(syscall.SIGCONT))
	c.await("the process return", heard)

	check(input.Close())
	accused, err := io.ReadAll(output)
	check(err)
	check(child.Wait())
	if len(accused) > 0 {
		t.Errorf("on waking it accused %q", accused)
	}
	c.checkFailures(func(_, target string) bool { return target == "osd.3" })
}
