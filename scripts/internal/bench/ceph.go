package main

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"

	"github.com/google/uuid"
)

// ceph has 3 monitors, BlueStore and ceph-fuse. It authenticates, and does not encrypt.
type ceph struct{ peer }

func newCeph(s *settings) system { return &ceph{newPeer(*s, "ceph")} }

func (c *ceph) tool(program string, args ...string) []byte {
	return c.inside(append([]string{program, "-c", c.path("conf")}, args...)...)
}

func (c *ceph) admin(args ...string) []byte { return c.tool("ceph", args...) }

func (c *ceph) daemon(name, kind, id string, args ...string) {
	c.launch(name, append([]string{"ceph-" + kind, "-f", "-c", c.path("conf"), "-i", id}, args...)...)
}

func (c *ceph) start() {
	c.prepare("ceph-osd", "ceph-mon ceph-mgr ceph-osd ceph-mds ceph-fuse ceph-common qemu-utils qemu-block-extra")
	fsid, keyring, monitors := uuid.NewString(), c.path("keyring"), []string{"a", "b", "c"}
	var addrs, members []string
	for index, name := range monitors {
		addrs = append(addrs, fmt.Sprintf("v2:%s:%d", peerAddress, 3300+index))
		members = append(members, "--addv", name, "["+addrs[index]+"]")
	}
	lines := []string{
		"[global]", "fsid = " + fsid, "mon_host = " + strings.Join(addrs, ","), "public_addr = " + peerAddress, "cluster_addr = " + peerAddress,
		"ms_bind_msgr1 = false", "keyring = " + keyring, "run_dir = " + c.dir, "crash_dir = " + c.dir, "admin_socket = ",
		"log_file = " + c.path("$name.log"), "mon_cluster_log_file = " + c.path("cluster.log"),
		"auth_allow_insecure_global_id_reclaim = false", "osd_crush_chooseleaf_type = 0", "mon_osd_reporter_subtree_level = osd",
		"osd_pool_default_pg_autoscale_mode = off", "mon_max_pg_per_osd = 500", "mon_data_avail_warn = 1", "mon_data_avail_crit = 1",
		"mgr_initial_modules = iostat", "bluestore_block_create = true", fmt.Sprint("bluestore_block_size = ", int64(10+2*c.scale)<<30),
	}
	for _, kind := range []string{"mon", "mgr", "mds", "osd"} {
		lines = append(lines, kind+"_data = "+c.path("$name"))
	}
	c.write("conf", append(lines, "")...)

	c.inside("ceph-authtool", "--create-keyring", keyring, "--gen-key", "-n", "mon.", "--cap", "mon", "allow *")
	for _, name := range []string{"client.admin", "mgr.x", "mds.a", "osd.0", "osd.1", "osd.2", "osd.3"} {
		check(os.Mkdir(c.path(name), 0o755))
		args := []string{"ceph-authtool", keyring, "--gen-key", "-n", name}
		for _, kind := range []string{"mon", "mgr", "mds", "osd"} {
			args = append(args, "--cap", kind, "allow *")
		}
		c.inside(args...)
	}
	c.inside(append([]string{"monmaptool", "--create", "--fsid", fsid, c.path("monmap")}, members...)...)
	for _, name := range monitors {
		c.tool("ceph-mon", "--mkfs", "-i", name, "--monmap", c.path("monmap"))
		c.daemon("mon"+name, "mon", name, "--keyring", c.path("mon."+name, "keyring"))
	}
	c.daemon("mgr", "mgr", "x")
	for _, id := range []string{"0", "1", "2", "3"} {
		disk := uuid.NewString()
		c.admin("osd", "create", disk, id)
		c.tool("ceph-osd", "-i", id, "--mkfs", "--osd-uuid", disk)
		c.daemon("store"+id, "osd", id)
	}
	c.admin("osd", "pool", "create", "meta", "16")
	c.admin("osd", "pool", "create", "data", "64")
	c.admin("fs", "new", "fs", "meta", "data")
	c.daemon("mds", "mds", "a")
	c.until("the MDS is active", func() bool { return strings.Contains(string(c.admin("mds", "stat")), "up:active") })
	c.launch("mount", "ceph-fuse", "-f", "-c", c.path("conf"), c.files())
	c.awaitMount()
	c.waitClean()
}

// restartOSD lets the others find the port closed first. They would otherwise wait for the new process to boot.
func (c *ceph) restartOSD() {
	c.until("the OSD is marked down", func() bool { return readOSDMap(c).OSDs[0].Up == 0 })
	c.daemon("store0", "osd", "0")
}

// waitClean takes no report from before the PG's newest interval.
func (c *ceph) waitClean() {
	c.until("all PGs are clean", func() bool {
		var listed struct {
			Stats []struct {
				State    string
				Reported json.Number `json:"reported_epoch"`
			} `json:"pg_stats"`
		}
		var newest int64
		for _, osd := range readOSDMap(c).OSDs {
			newest = max(newest, int64(osd.UpFrom))
		}
		check(json.Unmarshal(c.admin("pg", "ls", "-f", "json"), &listed))
		fresh := false
		for _, pg := range listed.Stats {
			reported, _ := pg.Reported.Int64()
			if fresh = fresh || reported >= newest; !strings.HasPrefix(pg.State, "active+clean") {
				return false
			}
		}
		return fresh
	})
}

func (c *ceph) makePool(name string, erasure bool) {
	args := []string{"osd", "pool", "create", name, "64"}
	if erasure {
		c.admin("osd", "erasure-code-profile", "set", name, "k=2", "m=2", "crush-failure-domain=osd")
		args = append(args, "64", "erasure", name)
	}
	c.admin(args...)
	c.until("the pool is reported", func() bool { return strings.Contains(string(c.admin("pg", "ls-by-pool", name)), "active+clean") })
	c.waitClean()
}

func (c *ceph) benchObjects(pool, mode string, size int) float64 {
	args := []string{"-p", pool, "bench", fmt.Sprint(loadSeconds), mode, "-t", "16"}
	if mode == "write" {
		args = append(args, "-b", fmt.Sprint(size), "--no-cleanup")
	}
	output := c.tool("rados", args...)
	// Its operations a second are rounded down, so they are worked out from the bandwidth.
	found := regexp.MustCompile(`(?m)^Bandwidth \(MB/sec\): +(\S+)`).FindSubmatch(output)
	if found == nil {
		check(fmt.Errorf("rados bench gave no bandwidth:\n%s", output))
	}
	bandwidth, err := strconv.ParseFloat(string(found[1]), 64)
	check(err)
	return bandwidth * mib / float64(size)
}

func (c *ceph) export(bytes int) string {
	c.makePool("rbd", false)
	c.tool("rbd", "create", "volume", "--size", fmt.Sprint(bytes/mib))
	socket := c.path("nbd")
	c.launch("nbd", "qemu-nbd", "--persistent", "--format=raw", "--cache=none", "--socket="+socket, "rbd:rbd/volume:conf="+c.path("conf"))
	c.until("qemu-nbd listens", func() bool { _, err := os.Stat(socket); return err == nil })
	return "nbd+unix:///?socket=" + socket
}
