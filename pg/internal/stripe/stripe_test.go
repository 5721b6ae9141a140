package stripe

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/pg/internal/spans"
)

func codeOf(t testing.TB, k, m, unit int) *Code {
	c, err := For(osdmap.Erasure{K: k, M: m, StripeUnit: unit, Matrix: osdmap.Vandermonde})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func resized(data []byte, size int64) []byte {
	return append(data, make([]byte, max(0, int(size)-len(data)))...)[:size]
}

// applied is the specification of the steps, for a whole object and for a shard alike.
func applied(data []byte, steps []object.Step, payload []byte) []byte {
	data = slices.Clone(data)
	for _, step := range steps {
		switch size := int64(len(data)); {
		case step.Kind == object.StepWrite && step.Length > 0:
			data = resized(data, max(size, step.Offset+step.Length))
			payload = payload[copy(data[step.Offset:], payload[:step.Length]):]
		case step.Kind == object.StepZero:
			clear(data[min(size, step.Offset):min(size, step.Offset+step.Length)])
		case step.Kind == object.StepTruncate:
			data = resized(data, step.Offset)
		case step.Kind == object.StepDelete:
			data = nil
		}
	}
	return data
}

// gathered fetches columns from shards of which some bytes are bad, and returns how many bytes that took.
func gathered(c *Code, shards [][]byte, bad []spans.Set, size int64, wanted []spans.Set) (g *Gathering, fetched int64) {
	g = c.Gather(size, wanted)
	asked, order := make([]spans.Set, c.Shards), make([]int, c.Shards)
	for shard := range order {
		order[shard] = shard
	}
	for more := true; more; {
		round := make([]spans.Set, c.Shards)
		g.Seek(order, func(shard int, columns spans.Set) spans.Set {
			fresh := spans.Subtract(columns, asked[shard])
			round[shard], asked[shard] = spans.Union(round[shard], fresh), spans.Union(asked[shard], fresh)
			return fresh
		})
		for shard, columns := range round {
			data := spans.Make(columns)
			data.Take(spans.Data{Ranges: spans.Set{{Length: int64(len(shards[shard]))}}, Bytes: shards[shard]}, spans.Subtract(columns, bad[shard]))
			g.Take(shard, columns, bad[shard], buffer.Wrap(data.Bytes))
			fetched += spans.Total(columns)
		}
		more = len(spans.Union(round...)) > 0
	}
	g.Decode()
	return g, fetched
}

func changed(c *Code, shards [][]byte, steps []object.Step, payload []byte, prior, size int64) (fetched int64) {
	plan := c.Plan(steps, prior, size)
	old, fetched := gathered(c, shards, make([]spans.Set, c.Shards), prior, plan.Needed)
	shares := plan.Shares(payload, old)
	for shard := range shards {
		if shares == nil {
			shards[shard] = applied(shards[shard], steps, nil)
			continue
		}
		shards[shard] = applied(shards[shard], shares[shard].Steps, shares[shard].Data.Bytes())
		shares[shard].Data.Release()
	}
	old.Release()
	return fetched
}

func TestAnyChangesReadBackFromAnyKShards(t *testing.T) {
	kinds := []object.StepKind{
		object.StepWrite, object.StepWrite, object.StepWrite, object.StepWrite, object.StepZero, object.StepTruncate, object.StepSetKey, object.StepDelete,
	}
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		c := codeOf(t, 2+random.IntN(4), 1+random.IntN(3), 1+random.IntN(20))
		anyRange := func() object.Range {
			return object.Range{Offset: random.Int64N(200), Length: random.Int64N(1 << random.IntN(8))}
		}
		shards, content := make([][]byte, c.Shards), []byte(nil)
		for range 20 {
			var steps []object.Step
			var payload []byte
			for range 1 + random.IntN(5) {
				r, kind := anyRange(), kinds[random.IntN(len(kinds))]
				steps = append(steps, object.Step{Kind: kind, Offset: r.Offset, Length: r.Length})
				for index := int64(0); kind == object.StepWrite && index < r.Length; index++ {
					payload = append(payload, byte(random.Uint32()))
				}
			}
			prior := int64(len(content))
			content = applied(content, steps, payload)
			size := int64(len(content))
			changed(c, shards, steps, payload, prior, size)

			bad := make([]spans.Set, c.Shards)
			for _, shard := range random.Perm(c.Shards)[:c.Shards-c.K] {
				if bad[shard] = spans.From(0); random.IntN(2) == 0 {
					bad[shard] = spans.Union([]object.Range{anyRange(), anyRange()})
				}
			}
			whole := spans.Set{{Length: size}}
			wanted := c.Holding(whole)
			for shard := c.K; shard < c.Shards; shard++ {
				wanted[shard] = c.Columns(shard, whole)
			}
			g, _ := gathered(c, shards, bad, size, wanted)
			got := bytes.Repeat([]byte{'?'}, len(content))
			if g.Read(whole, got); !bytes.Equal(got, content) || len(g.Unreadable()) > 0 {
				t.Fatalf("seed %d: after %+v and without %v the object reads\n%x, not\n%x", seed, steps, bad, got, content)
			}
			for shard := range shards {
				written, data := g.Pack(shard, wanted[shard])
				rebuilt := spans.Make(spans.Set{{Length: c.Length(shard, size)}})
				if rebuilt.Take(spans.Data{Ranges: written, Bytes: data.Bytes()}, written); !bytes.Equal(rebuilt.Bytes, shards[shard]) {
					t.Fatalf("seed %d: shard %d is rebuilt as\n%x, not\n%x", seed, shard, rebuilt.Bytes, shards[shard])
				}
			}
			g.Release()
		}
	}
}

func TestOnlyWhatSharesColumnsIsRead(t *testing.T) {
	c := codeOf(t, 4, 2, 16)
	shards := make([][]byte, c.Shards)
	write := func(offset, length, prior int64) int64 {
		steps := []object.Step{{Kind: object.StepWrite, Offset: offset, Length: length}}
		return changed(c, shards, steps, bytes.Repeat([]byte{1}, int(length)), prior, max(prior, offset+length))
	}
	for _, step := range []struct {
		name                        string
		offset, length, prior, want int64
	}{
		{"a new object", 0, 130, 0, 0},
		{"an append within a unit", 130, 5, 130, 0},
		{"an append into the next unit", 135, 12, 135, 3},
		{"a whole stripe", 64, 64, 147, 0},
		{"a few bytes", 20, 2, 147, 6},
	} {
		if fetched := write(step.offset, step.length, step.prior); fetched != step.want {
			t.Errorf("%s reads %d bytes, not %d", step.name, fetched, step.want)
		}
	}
}

func TestBytesBeyondRepairAreNamed(t *testing.T) {
	c := codeOf(t, 2, 1, 4)
	shards, whole := make([][]byte, 3), spans.Set{{Length: 16}}
	changed(c, shards, []object.Step{{Kind: object.StepWrite, Length: 16}}, []byte("0123456789abcdef"), 0, 16)
	g, _ := gathered(c, shards, []spans.Set{nil, {{Offset: 2, Length: 4}}, {{Offset: 3, Length: 9}}}, 16, c.Holding(whole))
	got := make([]byte, 16)
	if g.Read(whole, got); string(got) != "0123456\x0089ab\x00\x00ef" || !slices.Equal(g.Unreadable(), spans.Set{{Offset: 7, Length: 1}, {Offset: 12, Length: 2}}) {
		t.Errorf("it reads %q, and lacks %v", got, g.Unreadable())
	}
}

func TestFoldsShowWhichShardIsWrong(t *testing.T) {
	c := codeOf(t, 4, 2, 4096)
	content := make([]byte, 100_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	shards := make([][]byte, c.Shards)
	changed(c, shards, []object.Step{{Kind: object.StepWrite, Length: int64(len(content))}}, content, 0, int64(len(content)))
	all := []int{0, 1, 2, 3, 4, 5}
	for name, spoil := range map[string]func([]byte){
		"nothing":               nil,
		"a bit":                 func(data []byte) { data[9999] ^= 1 },
		"one bit in two blocks": func(data []byte) { data[7] ^= 1; data[7+FoldBytes] ^= 1 },
		"swapped pages": func(data []byte) {
			copy(data, slices.Concat(data[4096:8192], data[:4096]))
		},
	} {
		for victim := range shards {
			folds := make([][]byte, c.Shards)
			for shard, data := range shards {
				if data = slices.Clone(data); shard == victim && spoil != nil {
					spoil(data)
				}
				folds[shard] = Fold(data)
			}
			want := []int{victim}
			if spoil == nil {
				want = nil
			}
			if wrong, certain := c.Misfits(all, folds); !certain || !slices.Equal(wrong, want) {
				t.Errorf("with %s wrong in shard %d, it blames %d (certain: %t)", name, victim, wrong, certain)
			}
			fewer := slices.DeleteFunc(slices.Clone(all), func(shard int) bool { return shard == (victim+1)%c.Shards })
			if wrong, certain := c.Misfits(fewer, folds); certain != (spoil == nil) {
				t.Errorf("with %s wrong in shard %d of five, it blames %d (certain: %t)", name, victim, wrong, certain)
			}
		}
	}
}

// Stored parity has to stay readable, whatever becomes of the library's defaults.
func TestTheCodeStaysTheSame(t *testing.T) {
	c := codeOf(t, 4, 2, 1)
	shards := make([][]byte, c.Shards)
	identity := []byte{1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1}
	changed(c, shards, []object.Step{{Kind: object.StepWrite, Length: 16}}, identity, 0, 16)
	if got := slices.Concat(shards[4:]...); !bytes.Equal(got, []byte{27, 28, 18, 20, 28, 27, 20, 18}) {
		t.Errorf("the matrix is %d", got)
	}
}

func BenchmarkSpread(b *testing.B) {
	const size = 4 << 20
	c, payload := codeOf(b, 2, 2, osdmap.DefaultStripeUnit), make([]byte, size)
	b.SetBytes(size)
	for b.Loop() {
		for _, share := range c.Plan([]object.Step{{Kind: object.StepWrite, Length: size}}, 0, size).Shares(payload, nil) {
			share.Data.Release()
		}
	}
}
