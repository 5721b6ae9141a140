package stripe

import (
	"slices"
	"sort"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/pg/internal/spans"
)

// Share is what one shard has to apply for a change. Data holds what the steps write, joined.
type Share struct {
	Steps []object.Step
	Data  *buffer.Buffer
}

// Change is the plan for spreading a change to an object over its shards.
type Change struct {
	// Needed holds, for each data shard, the columns whose present bytes go into the new parity.
	Needed []spans.Set

	code *Code
	// common are the steps that every shard gets as they are. Edits are those that change data, after the last
	// deletion; the writes before it take up skipped bytes of the payload.
	common, edits []object.Step
	skipped       int64
	// The object has prior bytes, is cut to kept at some point, and ends up with size.
	prior, kept, size int64
	// written and zeroed are bytes of the object.
	written, zeroed spans.Set
	// touched are the columns whose parity changes. Those that are not coded become zero.
	touched, coded spans.Set
}

// Plan works out what resolved steps do to the shards of an object that they take from one size to another.
func (c *Code) Plan(steps []object.Step, prior, size int64) *Change {
	ch := &Change{code: c, prior: prior, kept: prior, size: size}
	var payload int64
	for _, step := range steps {
		r := object.Range{Offset: step.Offset, Length: step.Length}
		switch step.Kind {
		case object.StepWrite:
			ch.written, payload = append(ch.written, r), payload+step.Length
		case object.StepZero:
			ch.zeroed = append(ch.zeroed, r)
		case object.StepTruncate:
			ch.kept = min(ch.kept, step.Offset)
		case object.StepDelete:
			ch.common = append(ch.common, step)
			ch.edits, ch.written, ch.zeroed, ch.prior, ch.kept, ch.skipped = nil, nil, nil, 0, 0, payload
			continue
		default:
			ch.common = append(ch.common, step)
			continue
		}
		ch.edits = append(ch.edits, step)
	}
	if len(ch.edits) > 0 {
		ch.planColumns()
	}
	return ch
}

func (ch *Change) planColumns() {
	c := ch.code
	ch.written = spans.Subtract(spans.Union(ch.written), spans.From(ch.size))
	ch.zeroed = spans.Subtract(spans.Subtract(spans.Union(ch.zeroed), ch.written), spans.From(ch.kept))
	changed := spans.Union(ch.written, ch.zeroed, spans.Set{between(ch.kept, ch.prior)})
	ch.touched, ch.coded = c.Columns(c.K, changed), c.Columns(c.K, ch.written)
	ch.Needed = make([]spans.Set, c.Shards)
	for shard := range c.K {
		if old := spans.Subtract(ch.touched, spans.From(c.Length(shard, ch.kept))); len(old) > 0 {
			ch.Needed[shard] = spans.Subtract(old, c.Columns(shard, changed))
			ch.coded = spans.Union(ch.coded, ch.Needed[shard])
		}
	}
}

// Reads returns the columns of which some present bytes are needed.
func (ch *Change) Reads() spans.Set { return spans.Union(ch.Needed...) }

// Largest returns the most data that a share can have.
func (ch *Change) Largest() int64 { return spans.Total(ch.coded) }

// sheet is the bytes of some columns of one shard, one range after another.
type sheet struct {
	columns spans.Set
	starts  []int64
	data    *buffer.Buffer
}

// sheets returns some with the same columns. Their contents are undefined.
func sheets(count int, columns spans.Set) []sheet {
	starts, total := make([]int64, len(columns)), int64(0)
	for index, r := range columns {
		starts[index], total = total, total+r.Length
	}
	made := make([]sheet, count)
	for index := range made {
		made[index] = sheet{columns, starts, buffer.Get(int(total))}
	}
	return made
}

// find returns the place of the first range that ends after a column.
func find(set spans.Set, column int64) int {
	return sort.Search(len(set), func(index int) bool { return end(set[index]) > column })
}

// at returns the bytes of columns that the sheet has.
func (s sheet) at(r object.Range) []byte {
	index := find(s.columns, r.Offset)
	return s.data.Bytes()[s.starts[index]+r.Offset-s.columns[index].Offset:][:r.Length]
}

// keep gives up the sheet for a buffer with just some of its columns.
func (s sheet) keep(columns spans.Set) *buffer.Buffer {
	if slices.Equal(columns, s.columns) {
		return s.data
	}
	defer s.data.Release()
	kept := buffer.Get(int(spans.Total(columns)))
	into := kept.Bytes()
	for _, r := range columns {
		into = into[copy(into, s.at(r)):]
	}
	return kept
}

// Shares makes every shard's share from the payload of the steps, and from what was gathered of Needed. The caller
// releases their data. It returns nil if the steps suit every shard as they are.
func (ch *Change) Shares(payload []byte, old *Gathering) []Share {
	c := ch.code
	if len(ch.edits) == 0 && len(payload) == 0 {
		return nil
	}
	shares := make([]Share, c.Shards)
	if len(ch.edits) == 0 {
		for shard := range shares {
			shares[shard].Steps = ch.common
		}
		return shares
	}
	data := ch.deal(payload[ch.skipped:], old)
	coded := ch.withoutEmptied(data)
	parity := sheets(c.Shards-c.K, coded)
	words := make([][]byte, c.Shards)
	for _, r := range coded {
		for shard, s := range data {
			words[shard] = s.at(r)
		}
		for index, s := range parity {
			words[c.K+index] = s.at(r)
		}
		must(c.encoder.Encode(words))
	}
	for shard, s := range data {
		written := c.Columns(shard, ch.written)
		shares[shard] = Share{ch.steps(shard, c.Columns(shard, ch.zeroed), written), s.keep(written)}
	}
	steps := ch.steps(c.K, spans.Subtract(spans.Subtract(ch.touched, coded), spans.From(c.Length(c.K, ch.kept))), coded)
	for index, s := range parity {
		shares[c.K+index] = Share{steps, s.data}
	}
	return shares
}

// deal returns the coded columns of the data shards as the change leaves them.
func (ch *Change) deal(payload []byte, old *Gathering) []sheet {
	c := ch.code
	data := sheets(c.K, ch.coded)
	for shard, s := range data {
		for _, r := range spans.Subtract(ch.coded, c.Columns(shard, ch.written)) {
			clear(s.at(r))
		}
		for _, r := range ch.Needed[shard] {
			old.Into(shard, r, s.at(r))
		}
	}
	for _, step := range ch.edits {
		r := object.Range{Offset: step.Offset, Length: step.Length}
		if step.Kind == object.StepWrite {
			bytes := payload[:step.Length]
			payload = payload[step.Length:]
			c.eachUnit(between(r.Offset, min(end(r), ch.size)), func(shard int, columns object.Range) { bytes = bytes[copy(data[shard].at(columns), bytes):] })
			continue
		}
		if step.Kind == object.StepTruncate {
			r.Length = object.MaxSize
		}
		for _, undone := range spans.Intersect(spans.Set{r}, ch.written[find(ch.written, r.Offset):]) {
			c.eachUnit(undone, func(shard int, columns object.Range) { clear(data[shard].at(columns)) })
		}
	}
	return data
}

// withoutEmptied returns the coded columns but for those in which the change only leaves zeros, so that a hole in the
// last data shard to have any there is a hole in the parity too.
func (ch *Change) withoutEmptied(data []sheet) spans.Set {
	emptied := slices.DeleteFunc(spans.Subtract(ch.coded, ch.code.Columns(ch.code.K, ch.written)), func(r object.Range) bool {
		return slices.ContainsFunc(data, func(s sheet) bool { return !isZero(s.at(r)) })
	})
	return spans.Subtract(ch.coded, emptied)
}

func (ch *Change) steps(shard int, zeroed, written spans.Set) []object.Step {
	steps := slices.Clip(ch.common)
	length := ch.code.Length(shard, ch.kept)
	if length < ch.code.Length(shard, ch.prior) {
		steps = append(steps, object.Step{Kind: object.StepTruncate, Offset: length})
	}
	for _, r := range zeroed {
		steps = append(steps, object.Step{Kind: object.StepZero, Offset: r.Offset, Length: r.Length})
	}
	for _, r := range written {
		steps, length = append(steps, object.Step{Kind: object.StepWrite, Offset: r.Offset, Length: r.Length}), max(length, end(r))
	}
	if final := ch.code.Length(shard, ch.size); length != final {
		steps = append(steps, object.Step{Kind: object.StepTruncate, Offset: final})
	}
	return steps
}
