package node

import (
	"net/netip"
	"os"
	"slices"
	"testing"
)

func on(device, prefix string) attachment { return attachment{device, netip.MustParsePrefix(prefix)} }

func TestSuccessor(t *testing.T) {
	was := Network{Listen: "192.0.2.1", Interface: "eth0"}
	public := on("wan", "203.0.113.1/24")
	for want, all := range map[string][][]attachment{
		"":             {nil, {public}, {on("eth1", "192.0.2.1/24"), on("eth0", "192.0.2.9/24")}, {on("eth0", "2001:db8::1/64")}},
		"198.51.100.1": {{public, on("eth0", "198.51.100.1/24")}},
		"192.0.2.9":    {{public, on("renamed", "192.0.2.9/24")}, {on("eth0", "198.51.100.1/24"), on("eth0", "192.0.2.9/24")}},
	} {
		for _, each := range all {
			if next, moved := was.successor(each); moved != (want != "") || (moved && next.prefix.Addr().String() != want) {
				t.Errorf("among %v the successor is %v (%t), want %q", each, next, moved, want)
			}
		}
	}
}

func TestFindLocal(t *testing.T) {
	all := []attachment{on("eth0", "192.0.2.1/24"), on("eth0", "2001:db8::1/64"), on("eth1", "2001:db8:1::1/64")}
	for host, want := range map[string]string{
		"192.0.2.1": "192.0.2.1", "eth0": "192.0.2.1", "eth1": "2001:db8:1::1", "0.0.0.0": "192.0.2.1", "": "192.0.2.1",
		"127.0.0.2": "127.0.0.2", "::": "", "192.0.2.2": "",
	} {
		if got, _, err := findLocal(host, all); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gives %q (%v), want %q", host, got, err, want)
		}
	}
}

func TestFormatOneReadsAsOneMachineOnLoopback(t *testing.T) {
	d := Dir(t.TempDir())
	const old = `{"version": 1, "cluster": "c", "monitors": [{"name": "a", "addr": "127.0.0.1:10001", "gossip": "127.0.0.1:10002"}],
		"disks": [{"id": "d", "path": "osd.0", "enlisted": true, "osd": 0}], "mount": "mnt", "founded": true, "furnished": true}`
	if err := os.WriteFile(d.Path(settingsFile), []byte(old), 0o600); err != nil {
		t.Fatal(err)
	}
	settings, err := d.Load()
	if err != nil {
		t.Fatal(err)
	}
	if !settings.alone() || settings.host() != loopback || settings.DiskOf(0) != 0 || !slices.Equal(settings.monitorAddrs(), []string{"127.0.0.1:10001"}) {
		t.Errorf("it reads as %+v", settings)
	}
}
