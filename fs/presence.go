package fs

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

const (
	// rejoinInterval is how long an FS that could not join a pool waits to try again.
	rejoinInterval = 5 * time.Second
	// inquiryTimeout is how long the other clients have to say which files they have open.
	inquiryTimeout = time.Second
	// maxInquiry bounds the inodes that one question is about.
	maxInquiry = 1024
)

// presences is how an FS is known in the pools that it has used. It watches each one's register, through which
// clients recall leases and ask who has a file open. Since a watch can be lost, it also lists its session there.
type presences struct {
	mu        sync.Mutex
	pools     map[osdmap.PoolID]*presence
	inquiries map[osdmap.PoolID]*inquiry
}

type presence struct {
	began time.Time
	// joined is closed when session and watch are set. Either may be nil.
	joined  chan struct{}
	session *session
	watch   store.Watch
	broken  atomic.Bool
}

// join makes this FS known in the pool of an inode, before it learns of any file there. If that is slow, as it
// is with no quorum, it goes on in the background and the caller does without.
func (f *FS) join(ctx context.Context, in ID) {
	if f.isPast() {
		return
	}
	all := &f.presences
	all.mu.Lock()
	p := all.pools[in.pool()]
	isNew := p == nil || p.lapsed()
	if isNew {
		p.leave()
		p = &presence{began: time.Now(), joined: make(chan struct{})}
		putBounded(&all.pools, 2*osdmap.MaxPools, in.pool(), p)
	}
	all.mu.Unlock()
	if isNew {
		f.spawn(func() {
			defer close(p.joined)
			if err := f.enter(p, poolRoot(in.pool())); err != nil {
				p.broken.Store(true)
				f.logger.Debug("other mounts cannot tell which files this one has open", "pool", in.pool(), "error", err)
			}
		})
	}
	if !closed(p.joined) {
		ctx, cancel := context.WithDeadline(ctx, p.began.Add(monitorTimeout))
		defer cancel()
		_ = await(ctx, p.joined)
	}
}

func (p *presence) lapsed() bool {
	return closed(p.joined) && (p.session != nil && p.session.ended() || p.broken.Load() && time.Since(p.began) >= rejoinInterval)
}

func (p *presence) leave() {
	if p != nil && closed(p.joined) && p.watch != nil {
		p.watch.Close()
	}
}

func (f *FS) enter(p *presence, root ID) error {
	var access store.Access = f.store
	s, sessionErr := f.currentSession(f.life)
	if sessionErr == nil {
		access, p.session = s, s
	}
	watch, err := access.Watch(f.life, root.pool(), format.Register, func(n client.Notification) []byte {
		if n.Err != nil {
			p.broken.Store(true)
		}
		return f.answer(root, n.Data, n.From.Client == f.store.ID())
	})
	if err != nil {
		return err
	}
	if p.watch = watch; f.readOnly {
		return nil
	}
	if sessionErr != nil {
		return sessionErr
	}
	_, err = f.register(s.bind(f.life), root, object.NewOp().Reclaiming().SetKey(object.Attrs, format.MemberKey(uint64(s.ID())), nil))
	return err
}

// listensIn reports whether recalls in the pool of an inode reach a session of this FS.
func (f *FS) listensIn(s *session, in ID) bool {
	f.presences.mu.Lock()
	defer f.presences.mu.Unlock()
	p := f.presences.pools[in.pool()]
	return p != nil && closed(p.joined) && p.session == s && !p.broken.Load()
}

// tendPresences joins pools again after a session's end, and leaves those that are gone.
func (f *FS) tendPresences() {
	all := &f.presences
	all.mu.Lock()
	known := maps.Clone(all.pools)
	all.mu.Unlock()
	for pool, p := range known {
		switch {
		case !p.lapsed():
		case slices.ContainsFunc(f.store.Pools(), func(other store.Pool) bool { return other.ID == pool }):
			f.spawn(func() { f.join(f.life, poolRoot(pool)) })
		default:
			p.leave()
			all.mu.Lock()
			delete(all.pools, pool)
			all.mu.Unlock()
		}
	}
}

func (f *FS) leavePools() {
	f.presences.mu.Lock()
	defer f.presences.mu.Unlock()
	for _, p := range f.presences.pools {
		p.leave()
	}
}

// answer replies to a format.Question with a bit for each inode that it asks about, set if that is open here.
func (f *FS) answer(root ID, raw []byte, own bool) []byte {
	question, err := format.Decode[format.Question](raw)
	if err != nil || len(question.Open) > maxInquiry {
		return nil
	}
	if question.Recall != 0 {
		f.answerRecall(root.sibling(question.Recall), question.Token)
	}
	if question.Moved != 0 && !own {
		f.noteMove(root.sibling(question.From), root.sibling(question.Moved))
	}
	if question.Commit {
		f.answerCommit(root)
	}
	bits, uses := make([]byte, (len(question.Open)+7)/8), f.inUse
	if question.Visited {
		uses = f.hasVisited
	}
	if question.Snapshots != 0 {
		uses = func(id ID) bool { return !f.hasHeard(id, question.Snapshots) }
	}
	for index, number := range question.Open {
		if uses(root.sibling(number)) {
			bits[index/8] |= 1 << (index % 8)
		}
	}
	return bits
}

// otherMembers returns the live sessions of other clients that may write in the pool of an inode.
func (f *FS) otherMembers(ctx context.Context, in ID) (others []osdmap.SessionID, err error) {
	own := f.sessions.current.Load()
	for pair, err := range f.listKeys(ctx, in, format.Register, object.Attrs, "") {
		if err != nil {
			return nil, unlessStale(err)
		}
		number, err := format.ParseSession([]byte(pair.Key))
		if id := osdmap.SessionID(number); err == nil && !f.store.SessionEnded(id) && (own == nil || id != own.ID()) {
			others = append(others, id)
		}
	}
	return others, nil
}

// inquiry is one question to a pool's other clients. Those who want to ask while one is under way share the next.
type inquiry struct {
	inodes []uint64
	// visited is that of format.Question.
	visited bool
	// done is closed when the rest is set.
	done chan struct{}
	// alone says that there is no other client.
	alone bool
	open  map[uint64]bool
	err   error
}

// askOthers reports whether another client may have an inode open, and whether there is none at all. The
// answer is from after the call began. A member that does not reply counts as having everything open.
func (f *FS) askOthers(ctx context.Context, id ID) (open, alone bool, err error) {
	all := &f.presences
	all.mu.Lock()
	c, asking := all.inquiries[id.pool()]
	if c == nil {
		c = &inquiry{done: make(chan struct{})}
		putBounded(&all.inquiries, 2*osdmap.MaxPools, id.pool(), c)
	}
	c.inodes = append(c.inodes, id.number())
	all.mu.Unlock()
	if !asking {
		f.spawn(func() { f.runInquiries(poolRoot(id.pool())) })
	}
	if err := await(ctx, c.done); err != nil {
		return false, false, err
	}
	return c.open[id.number()], c.alone, c.err
}

func (f *FS) runInquiries(root ID) {
	all := &f.presences
	for {
		all.mu.Lock()
		c := all.inquiries[root.pool()]
		if all.inquiries[root.pool()] = nil; c == nil {
			delete(all.inquiries, root.pool())
			all.mu.Unlock()
			return
		}
		all.mu.Unlock()
		c.alone, c.open = true, make(map[uint64]bool)
		for inodes := range slices.Chunk(c.inodes, maxInquiry) {
			c.err = errors.Join(c.err, f.inquire(f.life, root, c, inodes))
		}
		close(c.done)
		// A stream of removals then shares few questions.
		select {
		case <-f.life.Done():
		case <-time.After(f.patience / 10):
		}
	}
}

func (f *FS) inquire(ctx context.Context, root ID, c *inquiry, inodes []uint64) error {
	unheard, err := f.otherMembers(ctx, root)
	if err != nil {
		return err
	}
	question := format.Encode(format.Question{Open: inodes, Visited: c.visited})
	notified, err := f.store.Notify(ctx, root.pool(), format.Register, question, inquiryTimeout)
	if err != nil {
		return staleIfGone(err)
	}
	for _, watcher := range notified.Silent {
		if watcher.Client != f.store.ID() && watcher.Session != 0 {
			unheard = append(unheard, watcher.Session)
		}
	}
	for _, ack := range notified.Acks {
		if ack.Client == f.store.ID() || len(ack.Data)*8 < len(inodes) {
			continue
		}
		c.alone = false
		unheard = slices.DeleteFunc(unheard, func(id osdmap.SessionID) bool { return id == ack.Session })
		for index, number := range inodes {
			c.open[number] = c.open[number] || ack.Data[index/8]&(1<<(index%8)) != 0
		}
	}
	if len(unheard) > 0 {
		c.alone = false
		for _, number := range inodes {
			c.open[number] = true
		}
	}
	return nil
}
