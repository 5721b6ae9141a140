package main

import (
	"crypto/md5"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"shoal/cluster/auth"
)

// releasedFixture is what testdata/make-fixture wrote with the first release.
const releasedFixture = "cluster-5c731a2.tar.gz"

// unpack makes a cluster of a fixture. The ports that it had may be taken, so it gets others.
func unpack(t *testing.T, name string, tarFlags ...string) *cluster {
	c := newCluster(t)
	fixture, err := filepath.Abs(filepath.Join("testdata", name))
	c.must(err)
	c.must(os.Mkdir(c.dir, 0o700))
	c.script(c.dir, `tar -xzf "$@"`, append([]string{fixture}, tarFlags...)...)
	var held []io.Closer
	c.edit(filepath.Join(c.dir, "node.json"), func(settings []byte) []byte {
		return regexp.MustCompile(`127\.0\.0\.1:\d+`).ReplaceAllFunc(settings, func([]byte) []byte {
			for {
				// These lie below the ports that the kernel hands out.
				addr := fmt.Sprint("127.0.0.1:", 10000+rand.IntN(20000))
				if stream, err := net.Listen("tcp", addr); err == nil {
					held = append(held, stream)
					if packets, err := net.ListenPacket("udp", addr); err == nil {
						held = append(held, packets)
						return []byte(addr)
					}
				}
			}
		})
	})
	for _, socket := range held {
		c.must(socket.Close())
	}
	return c
}

func (c *cluster) edit(path string, change func([]byte) []byte) {
	c.t.Helper()
	content, err := os.ReadFile(path)
	c.must(err)
	c.write(path, string(change(content)))
}

// expectSoundAndRestart has every checker look at the cluster. The first pool holds files.
func (c *cluster) expectSoundAndRestart(osds int, pools ...string) {
	c.t.Helper()
	c.waitClean()
	c.run(append([]string{"osd", "pool", "deep-scrub", "--wait"}, pools...)...)
	c.run("fsck", pools[0])
	c.run("down")
	for id := range osds {
		c.run("store", "fsck", "--path", filepath.Join(c.dir, osdName(id)))
	}
	c.up()
}

// The fixture is a trial cluster of 3 OSDs that commit 007cedd wrote: journal format 1, and format 2 of PGs, maps
// and files. osd.0 was killed before the last write and osd.1 after it, so the journals have to be replayed and a
// copy recovered. Its keys open nothing else.
func TestAClusterOfAnEarlierFormatOpensWhole(t *testing.T) {
	t.Parallel()
	c := unpack(t, "cluster-007cedd.tar.gz")
	c.up()
	c.waitClean()
	const check = `
		cmp dir/numbers <(seq 1 20000); test "$(getfattr --only-values -n user.note dir/numbers)" = kept
		test "$(cat link)" = small; test link -ef dir/sub/small; test "$(readlink symlink)" = dir/numbers
		cmp sparse <(head -c 9000000 /dev/zero; echo far); test "$(cat late)" = "written while a disk was down"
		cmp large <(set +o pipefail; yes overwritten | head -c 4194302; echo patch; yes overwritten | head -c 5000000 | tail -c +4194309)`
	c.script(c.file(""), check)
	c.expectObject("other", "raw", "second\n")
	c.script(c.scratch, `"$1" --dir "$2" object get data raw - | cmp - <(seq 1 1000); test "$("$1" --dir "$2" object omap get data raw key)" = value`, c.binary, c.dir)

	// What the earlier format stored can be shared, split and changed.
	c.run("osd", "pool", "mksnap", "data", "before")
	c.run("osd", "pool", "set", "other", "pg_num", "8")
	c.script(c.file(""), `echo changed >large; rm -r dir sparse`)
	c.expectSoundAndRestart(3, "data", "other")
	c.script(c.file(".snap/before"), check)
	c.expectFile(c.file("large"), "changed\n")
	c.expectObject("other", "raw", "second\n")
}

// The keys in the fixture open nothing else.
func TestAClusterOfThisReleaseOpensWhole(t *testing.T) {
	t.Parallel()
	const osds = 4
	c := unpack(t, releasedFixture)
	c.up()
	c.waitClean()
	for id := range osds {
		log, err := os.ReadFile(filepath.Join(c.dir, "logs", osdName(id)+".log"))
		c.must(err)
		c.expectText(string(log), "replayed the journal")
	}
	for _, pool := range []string{"data", "coded"} {
		c.script(filepath.Join(c.dir, "mnt", pool), `
			pattern() { head -c "${1:-4300000}" < <(yes pattern); }
			for top in . .snap/first; do
				cmp $top/dir/numbers <(seq 1 1000); test "$(getfattr --only-values -n user.note $top/dir/numbers)" = kept
				test "$(cat $top/link)" = small; test $top/link -ef $top/dir/sub/small; test "$(readlink $top/symlink)" = dir/numbers
				cmp $top/sparse <(head -c 9000000 /dev/zero; echo far); test "$(stat -c %b $top/sparse)" -lt 100
			done
			cmp .snap/first/large <(pattern); test "$(cat .snap/first/removed)" = doomed; test ! -e .snap/first/late
			cmp large <(pattern 4194302; echo patch; pattern | tail -c +4194309); test ! -e removed
			test "$(cat late)" = "written while a disk was down"

			object() { "$binary" --dir "$dir" object "$@"; }; binary=$1 dir=$2
			object get $3 raw - | cmp - <(seq 1 500; echo more); object get $3 raw - --snap first | cmp - <(seq 1 500)
			test "$(object xattr get $3 raw colour) $(object xattr get $3 raw colour --snap first)" = "blue red"
			test "$(object omap get $3 raw key) $(object omap get $3 raw later)" = "value value"
			test "$(object omap ls $3 raw --snap first)" = key`, c.binary, c.dir, pool)
	}
	checkFixtureKey(c)
	checkFixtureUpload(c)
	const volume = `cmp volume <(head -c 40M /dev/zero; echo "$1"; head -c $((24 * 1024 * 1024 - 7)) /dev/zero)`
	c.script(c.file(""), volume, "after.")
	c.run("volume", "snap", "rollback", "data/volume@first", "--yes")

	c.run("fsck", "coded")
	c.expectSoundAndRestart(osds, "data", "coded")
	c.script(c.file(""), volume, "before")
}

func checkFixtureKey(c *cluster) {
	key := filepath.Join(c.dir, "reader.key")
	// A key file holds the addresses that the monitors had when it was made.
	credential, err := auth.LoadCredential(key)
	c.must(err)
	c.must(credential.SetMonitors([]string{c.daemon("mon.a").Addr}))
	c.expectText(c.run("--key", key, "object", "get", "coded", "raw", "-"), "500\nmore\n")
	for _, denied := range [][]string{{"get", "data", "raw", "-"}, {"rm", "coded", "raw"}} {
		c.refuse(exitFailure, "reader", append([]string{"--key", key, "object"}, denied...)...)
	}
}

func checkFixtureUpload(c *cluster) {
	var key s3KeyReport
	text, err := os.ReadFile(filepath.Join(c.dir, "s3-key.json"))
	c.must(err)
	c.must(json.Unmarshal(text, &key))
	user := c.sdk("http://"+c.daemon("s3").Addr, &http.Client{Timeout: patience, Transport: &http.Transport{}}, key)
	first, second := strings.Repeat("one\n", 5<<20/4), "two\n"
	firstSum, secondSum := md5.Sum([]byte(first)), md5.Sum([]byte(second))
	if content, etag := user.get("joined"); content != first+second || etag != fmt.Sprintf(`"%x-2"`, md5.Sum(append(firstSum[:], secondSum[:]...))) {
		c.t.Errorf("the upload has %d bytes and the ETag %s", len(content), etag)
	}
	head, err := user.HeadObject(c.t.Context(), &s3.HeadObjectInput{Bucket: trialBucket, Key: aws.String("joined"), PartNumber: aws.Int32(2)})
	c.must(err)
	if kind, size := aws.ToString(head.ContentType), aws.ToInt64(head.ContentLength); kind != "text/x-fixture" || head.Metadata["note"] != "kept" || size != int64(len(second)) {
		c.t.Errorf("the upload has the type %q, the metadata %v and a second part of %d bytes", kind, head.Metadata, size)
	}
}
