package main

import (
	"fmt"
	"path/filepath"
)

// variants are Shoal again, to show how its costs grow.
var variants = []named[func(*settings) system]{
	{"tenfold", func(s *settings) system { s.scale *= 10; return newCluster(*s) }},
	{"aged", func(s *settings) system { return aged{newCluster(*s)} }},
}

// aged is a cluster whose disks are 70% full of a file that has been overwritten here and there.
type aged struct{ *cluster }

func (a aged) start() {
	const disks, copies = 4, 3
	diskMiB := 6 << 10 * a.scale
	a.shoal("up", "--detach", "--disk-size", fmt.Sprint(diskMiB, "M"))
	a.waitClean()
	path, size := filepath.Join(a.files(), "old"), diskMiB*disks/copies*70/100
	fillRandomly(path, size)
	a.execute("fio", "--name=age", "--filename="+path, "--rw=randwrite", "--bs=64k", "--end_fsync=1", fmt.Sprint("--io_size=", size/3, "M"))
}
