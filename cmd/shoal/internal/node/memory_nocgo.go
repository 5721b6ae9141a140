//go:build !cgo

package node

// osdHeapLimit covers Pebble's cache and memtables too.
const osdHeapLimit = "160MiB"
