package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

type volumeReport struct {
	Name, Device string
	Size, Used   int64
}

func (c *cluster) export(name string) string { return "nbd://" + c.daemon("nbd").Addr + "/" + name }

// whileAnOSDIsKilled runs a script that touches "begun" once it is under way, and goes on until "killed" appears.
func (c *cluster) whileAnOSDIsKilled(osd, script string, args ...string) {
	c.t.Helper()
	dir := c.t.TempDir()
	j := c.startScript(dir, script, args...)
	c.until("the script is under way", func() bool { _, err := os.Stat(filepath.Join(dir, "begun")); return err == nil || !j.running() })
	c.run("daemon", "kill", osd)
	c.write(filepath.Join(dir, "killed"), "")
	if <-j.done; j.err != nil {
		c.t.Fatalf("%s: %v\n%s", script, j.err, &j.output)
	}
	c.run("daemon", "start", osd)
	c.waitClean()
}

func TestVolumes(t *testing.T) {
	t.Parallel()
	shared := startCluster(t, "--nbd", "127.0.0.1:0")
	for _, part := range []struct {
		name string
		run  func(*cluster)
	}{
		{"commands", checkVolumeCommands},
		{"real clients work while an OSD is killed", checkNBDClients},
		{"a reconnecting client outlives its server", checkNBDRestart},
		{"snapshots", checkVolumeSnapshots},
		{"TLS admits a credential to its pools", checkNBDOverTLS},
		{"ext4 survives a killed OSD", checkAttachedVolume},
		{"a Unix socket", checkNBDSocket},
	} {
		t.Run(part.name, func(t *testing.T) {
			c := *shared
			c.t = t
			part.run(&c)
		})
	}
}

func checkVolumeCommands(c *cluster) {
	c.run("volume", "create", "data/thin", "1T")
	c.refuse(1, "taken", "volume", "create", "data/thin", "1G")
	c.refuse(1, `no pool "none"`, "volume", "create", "none/thin", "1G")
	c.refuse(1, "POOL/NAME", "volume", "create", "thin", "1G")
	c.refuse(2, "size", "volume", "create", "data/other", "0")
	c.refuse(1, "volume ls", "volume", "resize", "data/none", "1G")
	c.run("volume", "resize", "data/thin", "2T")
	c.refuse(1, "--yes", "volume", "resize", "data/thin", "1G")
	if listed := decode[[]volumeReport](c, "volume", "ls"); len(listed) != 1 || listed[0] != (volumeReport{Name: "data/thin", Size: 2 << 40}) {
		c.t.Errorf("the volumes are %+v", listed)
	}
	c.run("volume", "resize", "data/thin", "1G", "--yes")
	c.script(c.scratch, `nbdinfo --list "$1" | grep -q 'export="data/thin"'; [ "$(nbdinfo --size "$1data/thin")" = 1073741824 ]`, c.export(""))
	c.refuse(1, "--yes", "volume", "rm", "data/thin")
	c.run("volume", "rm", "data/thin", "--yes")
	c.script(c.scratch, `fails nbdinfo --size "$1"`, c.export("data/thin"))
}

func checkNBDClients(c *cluster) {
	for _, name := range []string{"qemu", "copy", "fio"} {
		c.run("volume", "create", "data/"+name, "24M")
	}
	c.whileAnOSDIsKilled("osd.1", `
		truncate -s 24M source
		head -c 9000000 /dev/urandom | dd of=source bs=1M seek=3 iflag=fullblock conv=notrunc status=none
		repeat() { until [ -e killed ]; do "$@"; done; "$@"; }
		image() { qemu-img convert -n -f raw -O raw source "$1qemu"; qemu-img compare -q -f raw -F raw source "$1qemu"; }
		copy() { nbdcopy --connections=4 source "$1copy"; nbdcopy "$1copy" back; cmp source back; }
		random() { fio --name=nbd --ioengine=nbd --uri="$1fio" --rw=randwrite --bsrange=512-64k --iodepth=16 --io_size=4M --verify=crc32c >fio.log; }
		repeat image "$1" & first=$!
		repeat copy "$1" & second=$!
		repeat random "$1" & third=$!
		until [ -s back ]; do kill -0 $second; sleep 0.1; done
		touch begun
		wait $first; wait $second; wait $third
		cmp source "$2/qemu"; cmp source "$2/copy"
		qemu-img map -f raw --output=json "$1copy" | grep -q '"start": 0, "length": 3145728, .*"data": false'
		qemu-io -f raw "$1qemu" -c 'write -f -P 7 4194301 5000001' -c 'write -z -u 4200000 11' -c 'discard 20M 1M' -c flush \
			-c 'read -P 7 4194301 5699' -c 'read -P 0 4200000 11' -c 'read -P 7 4200011 4994291' >io.log
		fails grep -i fail io.log
		cp source "$2/copied"; qemu-img compare -q -f raw -F raw source "$1copied"`, c.export("data/"), c.file(""))
}

func checkNBDRestart(c *cluster) {
	c.run("volume", "create", "data/steady", "64M")
	host, port, _ := strings.Cut(c.daemon("nbd").Addr, ":")
	c.script(c.t.TempDir(), `
		mkfifo commands
		stdbuf -oL qemu-io --image-opts "$1" <commands >log 2>&1 & client=$!
		exec 3>commands
		for block in 1 2 3; do echo "write -P $block $((block * 5))M 64k" >&3; until [ "$(grep -c wrote log)" = $block ]; do kill -0 $client; sleep 0.1; done; done
		"$2" --dir "$3" daemon kill nbd 3>&-
		echo "write -P 4 20M 64k" >&3
		"$2" --dir "$3" daemon start nbd 3>&-
		until [ "$(grep -c 'wrote\|failed' log)" = 4 ]; do kill -0 $client; sleep 0.2; done
		for block in 1 2 3 4; do echo "read -P $block $((block * 5))M 64k" >&3; done
		exec 3>&-
		wait $client
		cat log; fails grep -i 'fail\|error' log; [ "$(grep -c 'read 65536/65536' log)" = 4 ]`,
		fmt.Sprintf("driver=nbd,server.type=inet,server.host=%s,server.port=%s,export=data/steady,reconnect-delay=120", host, port), c.binary, c.dir)
}

func checkVolumeSnapshots(c *cluster) {
	do := func(export, command string, flags ...string) {
		c.t.Helper()
		c.script(c.scratch, `qemu-io -f raw "$@"`, append(flags, c.export(export), "-c", command)...)
	}
	c.run("volume", "create", "data/vm", "32M")
	do("data/vm", "write -P 1 3M 2M")
	c.run("volume", "snap", "create", "data/vm@first")
	c.refuse(1, "taken", "volume", "snap", "create", "data/vm", "first")
	c.run("osd", "pool", "mksnap", "data", "whole")
	c.run("volume", "resize", "data/vm", "64M")
	do("data/vm", "write -P 2 0 40M")
	do("data/vm@first", "read -P 1 3M 2M", "-r")
	do("data/.snap/whole/vm", "read -P 1 3M 2M", "-r")
	c.script(c.scratch, `nbdinfo --is read-only "$1"; nbdinfo --is read-only "$2"`, c.export("data/vm@first"), c.export("data/.snap/whole/vm"))
	if listed := decode[[]volumeReport](c, "volume", "snap", "ls", "data/vm"); len(listed) != 1 || listed[0] != (volumeReport{Name: "first", Size: 32 << 20}) {
		c.t.Errorf("the snapshots are %+v", listed)
	}
	c.refuse(1, "snap ls", "volume", "snap", "rollback", "data/vm@none", "--yes")
	c.refuse(1, "--yes", "volume", "snap", "rollback", "data/vm@first")
	c.run("volume", "snap", "rollback", "data/vm@first", "--yes")
	c.expectFile(c.file("vm"), strings.Repeat("\x00", 3*mebibyte)+strings.Repeat("\x01", 2*mebibyte)+strings.Repeat("\x00", 27*mebibyte))
	c.run("volume", "snap", "rm", "data/vm@first")
	c.run("osd", "pool", "rmsnap", "data", "whole", "--yes")
	c.script(c.scratch, `fails nbdinfo --size "$1"`, c.export("data/vm@first"))
}

func checkNBDOverTLS(c *cluster) {
	c.run("osd", "pool", "create", "private", "1")
	c.run("volume", "create", "private/disk", "1M")
	c.run("volume", "create", "data/shared", "1M")
	host, port, _ := strings.Cut(c.daemon("nbd").Addr, ":")
	c.script(c.t.TempDir(), `
		shoal=$1 dir=$2 server=server.type=inet,server.host=$3,server.port=$4
		as() {
			qemu-io --object "tls-creds-x509,id=tls,endpoint=client,dir=$1" --image-opts "driver=nbd,$server,export=$2,tls-creds=tls,tls-hostname=admin" "${@:3}"
		}
		"$shoal" --dir "$dir" auth create writer --pool data
		"$shoal" --dir "$dir" auth create reader --pool data --read-only
		for name in writer reader; do "$shoal" --key $name.key volume tls-files $name; done
		as writer data/shared -c 'write -P 9 0 4k'
		as reader data/shared -r -c 'read -P 9 0 4k'
		fails as reader data/shared -c 'write 0 4k'
		fails as writer private/disk -r -c 'read 0 4k'
		"$shoal" --dir "$dir" auth rm writer --yes
		while as writer data/shared -c 'read 0 4k'; do sleep 0.2; done`, c.binary, c.dir, host, port)
}

func checkAttachedVolume(c *cluster) {
	if _, err := os.Stat("/dev/loop-control"); os.Geteuid() != 0 || err != nil {
		c.t.Skip("loop devices need root")
	}
	c.run("volume", "create", "data/ext4", "48M")
	device := strings.TrimSpace(c.run("volume", "attach", "data/ext4"))
	c.refuse(1, device, "volume", "attach", "data/ext4")
	c.refuse(1, device, "volume", "rm", "data/ext4", "--yes")
	c.run("volume", "resize", "data/ext4", "64M")
	refused := c.startScript(c.scratch, `fails qemu-io -f raw "$1" -c 'write 0 4k'`, c.export("data/ext4"))
	if <-refused.done; refused.err != nil || !strings.Contains(refused.output.String(), "in use") {
		c.t.Fatalf("writing to an attached volume over NBD gave %v:\n%s", refused.err, &refused.output)
	}
	c.whileAnOSDIsKilled("osd.2", `
		[ "$(blockdev --getsize64 "$1")" = 67108864 ]
		head -c 3000000 /dev/urandom >source
		mkfs.ext4 -q "$1"; mkdir inside; mount "$1" inside; trap 'umount inside' EXIT
		fails "$2" --dir "$3" volume detach data/ext4
		turn() { cp source inside/$((RANDOM % 8)); sync -f inside; touch begun; }
		until [ -e killed ]; do turn; done; turn
		mount -o remount,ro inside; blockdev --flushbufs "$1"
		for file in inside/[0-9]; do cmp source $file; done`, device, c.binary, c.dir)
	c.run("volume", "detach", "data/ext4")
	c.refuse(1, "not attached", "volume", "detach", "data/ext4")
	c.script(c.scratch, `nbdcopy "$1" image; e2fsck -fn image; e2fsck -fn "$2"`, c.export("data/ext4"), c.file("ext4"))
	device = strings.TrimSpace(c.run("volume", "attach", "data/ext4"))
	c.run("down")
	c.script(c.scratch, `while grep -qs ext4 "/sys/block/${1#/dev/}/loop/backing_file"; do sleep 0.2; done`, device)
}

func checkNBDSocket(c *cluster) {
	dir, err := os.MkdirTemp("", "nbd")
	c.must(err)
	defer os.RemoveAll(dir)
	socket := filepath.Join(dir, "socket")
	c.run("down")
	c.refuse(1, "--nbd", "up", "--detach", "--nbd", filepath.Join(dir, "none", "socket"))
	c.expectText(c.up("--nbd", socket), "nbd+unix:")
	c.run("daemon", "kill", "nbd")
	c.run("daemon", "start", "nbd")
	c.script(dir, `[ "$(stat -c %a socket)" = 600 ]; qemu-io -f raw "nbd+unix:///data/shared?socket=$1" -c 'read -P 9 0 4k'`, socket)
	c.run("down")
	if c.up("--nbd", "off"); strings.Contains(c.run("daemon", "ls"), "nbd") {
		c.t.Error("the server runs after --nbd off")
	}
}
