package stripe

import (
	"bytes"
	"cmp"
	"slices"
	"sort"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/pg/internal/spans"
)

// Gathering collects columns of the shards of one version of an object, and makes up those that it cannot get.
type Gathering struct {
	code *Code
	// wanted and known are for each shard. What lies past a shard's end is known from the start.
	wanted, known []spans.Set
	// runs holds each shard's bytes in order, and buffers their memory.
	runs    [][]run
	buffers []*buffer.Buffer
}

type run struct {
	column int64
	bytes  []byte
}

func (r run) end() int64 { return r.column + int64(len(r.bytes)) }

// Gather begins to collect, for each shard, some columns of an object of some size.
func (c *Code) Gather(size int64, wanted []spans.Set) *Gathering {
	g := &Gathering{code: c, wanted: make([]spans.Set, c.Shards), known: make([]spans.Set, c.Shards), runs: make([][]run, c.Shards)}
	copy(g.wanted, wanted)
	for shard := range g.known {
		g.known[shard] = spans.From(c.Length(shard, size))
	}
	return g
}

// Holding returns, for each shard, the columns in which some bytes of the object are stored.
func (c *Code) Holding(ranges []object.Range) []spans.Set {
	columns := make([]spans.Set, c.Shards)
	for shard := range c.K {
		columns[shard] = c.Columns(shard, ranges)
	}
	return columns
}

// Want adds to the columns that are to be collected.
func (g *Gathering) Want(shard int, columns spans.Set) {
	g.wanted[shard] = spans.Union(g.wanted[shard], columns)
}

// Lacking returns the wanted columns of a shard that are not known.
func (g *Gathering) Lacking(shard int) spans.Set {
	return spans.Subtract(g.wanted[shard], g.known[shard])
}

// Seek calls ask for the columns to fetch next, which returns those of them that it could ask somebody for. Wanted
// columns come from their own shard if they can. For the rest it turns to other shards, in the order given, until
// there would be k of each.
func (g *Gathering) Seek(order []int, ask func(shard int, columns spans.Set) (asked spans.Set)) {
	var indirect spans.Set
	coming := make([]spans.Set, g.code.Shards)
	for shard := range coming {
		if lacking := g.Lacking(shard); len(lacking) > 0 {
			coming[shard] = ask(shard, lacking)
			indirect = append(indirect, spans.Subtract(lacking, coming[shard])...)
		}
	}
	if len(indirect) == 0 {
		return
	}
	t := g.code.newTally(spans.Union(indirect))
	for shard := range coming {
		coming[shard] = spans.Union(coming[shard], g.known[shard])
		t.add(coming[shard])
	}
	for _, shard := range order {
		if useful := spans.Subtract(t.short(), coming[shard]); len(useful) > 0 {
			t.add(ask(shard, useful))
		}
	}
}

// Take keeps the data of some columns of a shard, but for those that are bad.
func (g *Gathering) Take(shard int, columns, bad spans.Set, data *buffer.Buffer) {
	g.buffers = append(g.buffers, data.Retain())
	good := spans.Subtract(spans.Subtract(columns, bad), g.known[shard])
	g.known[shard] = spans.Union(g.known[shard], good)
	bytes := data.Bytes()
	for _, r := range columns {
		for ; len(good) > 0 && good[0].Offset < end(r); good = good[1:] {
			g.runs[shard] = append(g.runs[shard], run{good[0].Offset, bytes[good[0].Offset-r.Offset:][:good[0].Length]})
		}
		bytes = bytes[r.Length:]
	}
	g.sortRuns(shard)
}

func (g *Gathering) sortRuns(shard int) {
	slices.SortFunc(g.runs[shard], func(a, b run) int { return cmp.Compare(a.column, b.column) })
}

func (g *Gathering) lackingAnywhere() (lacking spans.Set) {
	for shard := range g.wanted {
		lacking = append(lacking, g.Lacking(shard)...)
	}
	return spans.Union(lacking)
}

// Short returns the wanted columns that can be neither read nor made up so far.
func (g *Gathering) Short() spans.Set {
	lacking := g.lackingAnywhere()
	if len(lacking) == 0 {
		return nil
	}
	t := g.code.newTally(lacking)
	for _, known := range g.known {
		t.add(known)
	}
	return t.short()
}

// Decode makes up the wanted columns of which k shards are known, and reports whether there were any.
func (g *Gathering) Decode() bool {
	columns := spans.Subtract(g.lackingAnywhere(), g.Short())
	if len(columns) == 0 {
		return false
	}
	// Between two edges, every shard is known throughout or not at all, and wanted likewise.
	var edges []int64
	for _, r := range slices.Concat(slices.Concat(g.known...), slices.Concat(g.wanted...)) {
		edges = append(edges, r.Offset, end(r))
	}
	slices.Sort(edges)
	edges = slices.Compact(edges)
	made := make([][]run, g.code.Shards)
	for index := 1; index < len(edges); index++ {
		if covers(columns, edges[index-1]) {
			g.decode(between(edges[index-1], edges[index]), made)
		}
	}
	for shard := range made {
		g.known[shard] = spans.Union(g.known[shard], spans.Intersect(g.wanted[shard], columns))
		g.runs[shard] = append(g.runs[shard], made[shard]...)
		g.sortRuns(shard)
	}
	return true
}

func covers(set spans.Set, column int64) bool {
	index := find(set, column)
	return index < len(set) && set[index].Offset <= column
}

func (g *Gathering) decode(r object.Range, made [][]run) {
	words, required := make([][]byte, g.code.Shards), make([]bool, g.code.Shards)
	for shard := range words {
		if covers(g.known[shard], r.Offset) {
			words[shard] = g.bytes(shard, r)
		} else if required[shard] = covers(g.wanted[shard], r.Offset); required[shard] {
			// The library fills an empty slice that has the capacity.
			words[shard] = g.scratch(r.Length)[:0]
		}
	}
	must(g.code.encoder.ReconstructSome(words, required))
	for shard := range words {
		if required[shard] {
			made[shard] = append(made[shard], run{r.Offset, words[shard]})
		}
	}
}

func (g *Gathering) scratch(length int64) []byte {
	space := buffer.Get(int(length))
	g.buffers = append(g.buffers, space)
	return space.Bytes()
}

func (g *Gathering) runsFrom(shard int, column int64) []run {
	runs := g.runs[shard]
	return runs[sort.Search(len(runs), func(index int) bool { return runs[index].end() > column }):]
}

// bytes copies only if the columns are not in one run.
func (g *Gathering) bytes(shard int, r object.Range) []byte {
	if runs := g.runsFrom(shard, r.Offset); len(runs) > 0 && runs[0].column <= r.Offset && runs[0].end() >= end(r) {
		return runs[0].bytes[r.Offset-runs[0].column:][:r.Length]
	}
	joined := g.scratch(r.Length)
	g.Into(shard, r, joined)
	return joined
}

// Into copies out some columns of a shard, with zeros for those that are not known.
func (g *Gathering) Into(shard int, r object.Range, destination []byte) {
	at := r.Offset
	for _, next := range g.runsFrom(shard, at) {
		if next.column >= end(r) {
			break
		}
		from := max(at, next.column)
		clear(destination[at-r.Offset : from-r.Offset])
		at = from + int64(copy(destination[from-r.Offset:r.Length], next.bytes[from-next.column:]))
	}
	clear(destination[at-r.Offset : r.Length])
}

// Read copies out ranges of the object, one after another.
func (g *Gathering) Read(ranges []object.Range, destination []byte) {
	for _, r := range ranges {
		g.code.eachUnit(r, func(shard int, columns object.Range) {
			g.Into(shard, columns, destination)
			destination = destination[columns.Length:]
		})
	}
}

// Unreadable returns the bytes of the object that are wanted and not known.
func (g *Gathering) Unreadable() spans.Set {
	lacking := make([]spans.Set, g.code.K)
	for shard := range lacking {
		lacking[shard] = g.Lacking(shard)
	}
	return g.code.Bytes(lacking)
}

// holeBytes is the size of the blocks that Pack leaves out, unless the unit is smaller.
const holeBytes = 4 << 10

// Pack returns some columns of a shard without its blocks of zeros, so that holes stay holes when a shard is rebuilt.
// Columns that are not known are kept, or they would pass for holes.
func (g *Gathering) Pack(shard int, columns spans.Set) (kept spans.Set, data *buffer.Buffer) {
	space := buffer.Get(int(spans.Total(columns)))
	defer space.Release()
	block, lacking := min(g.code.unit, holeBytes), g.Lacking(shard)
	var used int64
	for _, r := range columns {
		for at := r.Offset; at < end(r); {
			part := between(at, min(end(r), (at/block+1)*block))
			at = end(part)
			bytes, next := space.Bytes()[used:][:part.Length], find(lacking, part.Offset)
			if g.Into(shard, part, bytes); isZero(bytes) && (next == len(lacking) || lacking[next].Offset >= at) {
				continue
			}
			if used += part.Length; len(kept) > 0 && end(kept[len(kept)-1]) == part.Offset {
				kept[len(kept)-1].Length += part.Length
			} else {
				kept = append(kept, part)
			}
		}
	}
	return kept, space.Slice(0, int(used))
}

func isZero(data []byte) bool {
	return len(data) == 0 || (data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1]))
}

// Release gives the memory back. It is safe on nil.
func (g *Gathering) Release() {
	if g == nil {
		return
	}
	for _, data := range g.buffers {
		data.Release()
	}
	g.buffers, g.runs = nil, nil
}
