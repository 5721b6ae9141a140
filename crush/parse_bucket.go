package crush

// entry is an item line of a bucket.
type entry struct {
	item     int32
	weight   Weight
	position int // Negative if the line gives none.
	line     int
}

func (p *parser) bucket(typeID int32) {
	b := &bucket{typeID: typeID, line: p.line, shadows: map[string]int32{}}
	b.name = p.newItemName("a bucket name")
	if typeID == deviceType {
		p.fail("bucket %q has type 0, which is for devices", b.name)
	}
	if len(p.declared) == maxBuckets {
		p.fail("bucket %q is over the limit of %d buckets", b.name, maxBuckets)
	}
	p.oneOf("{")
	var entries []entry
	listed := map[int32]bool{}
	for p.err == nil && !p.accept("}") {
		switch p.oneOf("id", "alg", "hash", "item", "}") {
		case "id":
			p.bucketID(b)
		case "alg":
			p.algorithm(b)
		case "hash":
			if hash := p.word("a hash"); hash != "0" && hash != "rjenkins1" {
				p.fail("hash %q is not supported; use 0 (rjenkins1)", hash)
			}
		case "item":
			entries = append(entries, p.entry(listed))
		}
	}
	if b.algorithm == "" {
		p.failAt(b.line, "bucket %q has no alg line", b.name)
	}
	p.arrange(b, entries)
	if sum(b.weights) > uint64(maxWeight) {
		p.failAt(b.line, "bucket %q weighs more than the limit of %d", b.name, maxWeight/One)
	}
	p.items[b.name] = ^int32(len(p.declared))
	p.declared = append(p.declared, b)
}

func (p *parser) bucketID(b *bucket) {
	id := int32(p.integer("a bucket id", minBucketID, -1))
	if p.usedIDs[id] {
		p.fail("bucket id %d is used twice", id)
	}
	p.usedIDs[id] = true
	if !p.accept("class") {
		if b.id != 0 {
			p.fail("bucket %q has two ids", b.name)
		}
		b.id = id
		return
	}
	class := p.class()
	if b.shadows[class] != 0 {
		p.fail("bucket %q has two ids for class %q", b.name, class)
	}
	b.shadows[class] = id
}

func (p *parser) algorithm(b *bucket) {
	if b.algorithm != "" {
		p.fail("bucket %q has two alg lines", b.name)
	}
	b.algorithm = p.name("a bucket algorithm")
	if b.algorithm != straw && b.algorithm != straw2 {
		p.fail("bucket algorithm %q is not supported; use straw2 or straw", b.algorithm)
	}
}

func (p *parser) entry(listed map[int32]bool) entry {
	name, item := p.knownItem()
	if listed[item] {
		p.fail("item %q is in this bucket twice", name)
	}
	listed[item] = true
	if p.itemCount++; p.itemCount > maxItems {
		p.fail("item %q is over the limit of %d items in a map", name, maxItems)
	}
	e := entry{item: item, weight: One, position: -1, line: p.line}
	if p.accept("weight") {
		var err error
		if e.weight, err = ParseWeight(p.word("a weight")); err != nil {
			p.fail("%v", err)
		}
	} else if item < 0 {
		e.weight = Weight(sum(p.declared[^item].weights))
	}
	if p.accept("pos") {
		e.position = p.integer("pos", 0, maxItems)
	}
	return e
}

// arrange puts entries where their pos says, and the others in the gaps in order.
func (p *parser) arrange(b *bucket, entries []entry) {
	b.items, b.weights = make([]int32, len(entries)), make([]Weight, len(entries))
	taken := make([]bool, len(entries))
	for _, e := range entries {
		switch {
		case e.position >= len(entries):
			p.failAt(e.line, "pos %d is outside bucket %q, which has %d items", e.position, b.name, len(entries))
			return
		case e.position >= 0 && taken[e.position]:
			p.failAt(e.line, "pos %d is used twice in bucket %q", e.position, b.name)
			return
		case e.position >= 0:
			taken[e.position] = true
		}
	}
	gap := 0
	for _, e := range entries {
		if e.position < 0 {
			for taken[gap] {
				gap++
			}
			e.position, taken[gap] = gap, true
		}
		b.items[e.position], b.weights[e.position] = e.item, e.weight
	}
}
