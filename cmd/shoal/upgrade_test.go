package main

import (
	"os"
	"path/filepath"
	"testing"
)

// The fixture is a trial cluster of 3 OSDs that commit 007cedd wrote: journal format 1, and format 2 of PGs, maps
// and files. osd.0 was killed before the last write and osd.1 after it, so the journals have to be replayed and a
// copy recovered. Its keys open nothing else.
func TestAClusterOfAnEarlierFormatOpensWhole(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	fixture, err := filepath.Abs("testdata/cluster-007cedd.tar.gz")
	c.must(err)
	c.must(os.Mkdir(c.dir, 0o700))
	c.script(c.dir, `tar -xzf "$1"`, fixture)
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
	c.waitClean()
	c.run("osd", "pool", "deep-scrub", "data", "other", "--wait")
	c.run("fsck", "data")
	c.run("down")
	for id := range 3 {
		c.run("store", "fsck", "--path", filepath.Join(c.dir, osdName(id)))
	}
	c.up()
	c.script(c.file(".snap/before"), check)
	c.expectFile(c.file("large"), "changed\n")
	c.expectObject("other", "raw", "second\n")
}
