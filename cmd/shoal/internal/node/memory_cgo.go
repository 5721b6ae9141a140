//go:build cgo

package node

// osdHeapLimit leaves room for Pebble's cache and memtables, which cgo keeps outside Go's heap.
const osdHeapLimit = "112MiB"
