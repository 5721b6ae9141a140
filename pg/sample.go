package pg

import (
	"encoding/binary"
	"hash/crc32"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

const (
	// A chunk of a scrub ends at this many objects, or once it has covered a piece's worth of bytes.
	chunkObjects = 32
	// keyWeight is how many bytes of data cost as much as one of keys, which are read in line.
	keyWeight = 8
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// surveys bounds the chunks that an OSD reads at once, for its own PGs and for others'.
type surveys struct {
	waiting []func()
	reading int
}

func (n *Node) runSurvey() bool {
	if len(n.surveys.waiting) == 0 || n.surveys.reading >= n.osdmap.Count(osdmap.MaxScrubs) {
		return false
	}
	next := n.surveys.waiting[0]
	n.surveys.waiting = n.surveys.waiting[1:]
	next()
	return true
}

// serveSurvey samples the next few objects. Writes go on meanwhile, so a sample proves nothing by itself.
func (p *PG) serveSurvey(wanted *survey, respond responder) {
	if index, can := p.node.Store.(interface{ ScrubIndex() }); can && wanted.Deep && wanted.After == (pglog.ID{}) {
		index.ScrubIndex()
	}
	var ids []pglog.ID
	var r response
	p.log.Objects(wanted.After, func(id pglog.ID, _ disk.Object) bool {
		if r.More = len(ids) == chunkObjects; !r.More {
			ids = append(ids, id)
		}
		return !r.More
	})
	p.node.surveys.reading++
	unread, weight := 1, int64(0)
	done := func() {
		if unread--; unread == 0 {
			p.node.surveys.reading--
			respond(r, nil)
		}
	}
	for index, id := range ids {
		if weight >= int64(p.node.PieceBytes) {
			r.More = true
			break
		}
		r.Samples, unread = append(r.Samples, sample{}), unread+1
		weight += p.takeSample(window{Object: id, Shallow: !wanted.Deep, OnlyWhole: true}, func(s sample) {
			r.Samples[index] = s
			done()
		})
	}
	done()
}

// takeSample digests a window of this OSD's copy, and returns the weight of that work. It runs then later,
// whether or not the interval lasts. Holes count as zeros, and so do bad bytes.
func (p *PG) takeSample(w window, then func(sample)) (weight int64) {
	stored := p.statObject(w.Object)
	s := sample{Object: w.Object, Version: stored.Version, Size: stored.Size, Modified: stored.Modified, Snaps: stored.Snaps}
	if p.pool.IsErasure() {
		_, excess := p.statShard(w.Object)
		s.Size += excess
	}
	next, lastSpace := w.From, object.Omap
	if w.Shallow {
		next.Offset, lastSpace = stored.Size, object.Attrs
	}
	room := p.roomForKeys()
	s.Keys = p.digestKeys(w.Object, &next, lastSpace, &room)
	// The windows of all shards end together, and the first is the longest.
	end := p.backend.sizeOn(peer{}, stored.Size)
	length := max(0, min(end-next.Offset, int64(p.node.PieceBytes)))
	ranges := spans.Subtract(spans.Set{{Offset: next.Offset, Length: length}}, spans.From(p.storedSize(stored.Size)))
	if next.Offset += length; next.Offset < end || next.Space <= lastSpace {
		s.Next = &next
	}
	if w.OnlyWhole && s.Next != nil {
		ranges = nil
	}
	backend := p.backend
	p.readStored(w.Object, ranges, func(data *buffer.Buffer, bad spans.Set) {
		backend.digest(&s, data.Bytes())
		if s.Bad = bad; w.Shallow {
			s.Bad = p.log.Lost[w.Object]
		}
		then(s)
	})
	return spans.Total(ranges) + keyWeight*int64(p.roomForKeys()-room)
}

// digestKeys covers a page of keys, and moves a position past them.
func (p *PG) digestKeys(id pglog.ID, at *position, lastSpace object.Space, room *int) uint32 {
	digest := crc32.New(castagnoli)
	var head []byte
	for ; at.Space <= lastSpace; at.Space, at.Key = at.Space+1, "" {
		pairs, more := disk.Keys(p.node.Store, p.log.Shard.Stored(id), at.Space, at.Key, maxPieceSteps, room)
		for _, pair := range pairs {
			head = binary.AppendUvarint(binary.AppendUvarint(append(head[:0], byte(at.Space)), uint64(len(pair.Key))), uint64(len(pair.Value)))
			head = append(head, pair.Key...)
			digest.Write(head)
			digest.Write(pair.Value)
		}
		if more {
			if len(pairs) > 0 {
				at.Key = pairs[len(pairs)-1].Key + "\x00"
			}
			// Another copy may end just here.
			digest.Write([]byte{0xff})
			break
		}
	}
	return digest.Sum32()
}
