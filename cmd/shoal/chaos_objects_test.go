package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"

	"shoal/cluster/client"
	"shoal/cluster/object"
)

const (
	stormObjects = 12
	// objectSectors spans several stripes of the erasure pool.
	objectSectors = 160
	keptSnapshots = 2
)

// objectChange is an operation's input. One with no verb reads, and its output is what it found.
type objectChange struct {
	verb   string
	offset int
	data   sectors
}

// apply takes an absent object for an empty one.
func (c objectChange) apply(old sectors) sectors {
	switch c.verb {
	case "append":
		return slices.Concat(old, c.data)
	case "write":
		next := slices.Concat(old, make(sectors, max(0, c.offset+len(c.data)-len(old))))
		copy(next[c.offset:], c.data)
		return next
	}
	return c.data
}

var objectModel = porcupine.Model{
	Init: func() any { return sectors(nil) },
	Step: func(state, input, output any) (bool, any) {
		if change := input.(objectChange); change.verb != "" {
			return true, change.apply(state.(sectors))
		}
		return slices.Equal(state.(sectors), output.(sectors)), state
	},
	Equal: func(a, b any) bool { return slices.Equal(a.(sectors), b.(sectors)) },
}

// objectHistory records the operations on a few objects of a pool, for which several workers compete.
type objectHistory struct {
	name  string
	pool  *client.Pool
	began time.Time

	mu         sync.Mutex
	operations [stormObjects][]porcupine.Operation
}

func (s *storm) newObjectHistory(name string) *objectHistory {
	pool, err := s.connection.Pool(s.t.Context(), name)
	s.desk.must(err)
	s.histories = append(s.histories, &objectHistory{name: name, pool: pool, began: s.began})
	return s.histories[len(s.histories)-1]
}

func (h *objectHistory) now() int64 { return int64(time.Since(h.began)) }

func (h *objectHistory) record(number int, operation porcupine.Operation) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.operations[number] = append(h.operations[number], operation)
}

// readSectors allows no failure, since a read waits for as long as its PG is unavailable.
func readSectors(ctx context.Context, pool *client.Pool, number int) (sectors, error) {
	result, err := pool.Do(ctx, object.Named(fmt.Sprint(number)), object.NewOp().Read(0, object.MaxData))
	if errors.Is(err, object.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("%w: reading object %d: %w", errBroken, number, err)
	}
	defer result.Release()
	return parseSectors(result.Output(0).Data)
}

type objectWorker struct {
	*objectHistory
	id int
}

func (w *objectWorker) read(number int) error {
	call := w.now()
	found, err := readSectors(context.Background(), w.pool, number)
	if err == nil {
		w.record(number, porcupine.Operation{ClientId: w.id, Input: objectChange{}, Output: found, Call: call, Return: w.now()})
	}
	return err
}

func (w *objectWorker) step(random *rand.Rand) (bool, error) {
	number, op := random.IntN(stormObjects), object.NewOp()
	var change objectChange
	switch roll := random.IntN(20); {
	case roll < 6:
		return false, w.read(number)
	case roll < 12:
		change = objectChange{"write", random.IntN(objectSectors), newSectors(1 + random.IntN(40))}
		op.Write(int64(change.offset)*sectorBytes, change.data.bytes())
	case roll < 17:
		change = objectChange{verb: "append", data: newSectors(1 + random.IntN(12))}
		op.Append(change.data.bytes())
	case roll < 19:
		change = objectChange{verb: "replace", data: newSectors(1 + random.IntN(objectSectors))}
		op.Truncate(0).Write(0, change.data.bytes())
	default:
		change.verb = "delete"
		op.Delete()
	}
	// A change that hides the earlier ones would hide their loss too.
	if change.verb == "replace" || change.verb == "delete" {
		if err := w.read(number); err != nil {
			return false, err
		}
	}
	operation := porcupine.Operation{ClientId: w.id, Input: change, Call: w.now()}
	_, err := w.pool.Do(context.Background(), object.Named(fmt.Sprint(number)), op)
	switch operation.Return = w.now(); {
	case errors.Is(err, object.ErrNoSpace):
		return false, object.ErrNoSpace // It is left out of the history, so it must never show.
	case errors.Is(err, object.ErrUncertain):
		operation.Return = math.MaxInt64
	case err != nil:
		return false, fmt.Errorf("%w: %s of object %d: %w", errBroken, change.verb, number, err)
	}
	w.record(number, operation)
	return true, err
}

func (w *objectWorker) verify() (err error) {
	for number := range stormObjects {
		err = errors.Join(err, w.read(number))
	}
	return err
}

// stormSnapshot counts as a read of every object, at some time while `mksnap` ran.
type stormSnapshot struct {
	history      *objectHistory
	name         string
	call, answer int64
}

// takeSnapshots takes one of each pool, and checks and removes the oldest.
func (s *storm) takeSnapshots(*stormMachine) (string, func()) {
	var story []string
	for _, h := range s.histories {
		snapshot := stormSnapshot{history: h}
		s.desk.until("a snapshot is taken", func() bool {
			snapshot.name, snapshot.call = s.nextName("snap"), h.now()
			return s.desk.try("osd", "pool", "mksnap", h.name, snapshot.name).status == 0
		})
		snapshot.answer = h.now()
		s.snapshots, story = append(s.snapshots, snapshot), append(story, h.name+"@"+snapshot.name)
	}
	for ; len(s.snapshots) > keptSnapshots*len(stormPools); s.snapshots = s.snapshots[1:] {
		old := s.snapshots[0]
		s.readSnapshot(old)
		s.desk.run("osd", "pool", "rmsnap", old.history.name, old.name, "--yes")
		story = append(story, "removed "+old.name)
	}
	return strings.Join(story, ", "), nil
}

func (s *storm) readSnapshot(snapshot stormSnapshot) {
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	s.desk.must(s.connection.Refresh(ctx))
	h := snapshot.history
	taken, found := s.connection.Map().SnapshotNamed(h.pool.ID(), snapshot.name)
	if !found {
		s.t.Fatalf("the snapshot %s is gone", snapshot.name)
	}
	for number := range stormObjects {
		content, err := readSectors(ctx, h.pool.AtSnapshot(taken.ID), number)
		s.desk.must(err)
		h.record(number, porcupine.Operation{ClientId: -1, Input: objectChange{}, Output: content, Call: snapshot.call, Return: snapshot.answer})
	}
}

// checkHistories runs after the clients have stopped.
func (s *storm) checkHistories() {
	for _, snapshot := range s.snapshots {
		s.readSnapshot(snapshot)
	}
	for _, h := range s.histories {
		for number, operations := range h.operations {
			verdict := porcupine.CheckOperationsTimeout(objectModel, operations, patience)
			if verdict == porcupine.Ok {
				continue
			}
			var text strings.Builder
			for _, o := range operations {
				change := o.Input.(objectChange)
				fmt.Fprintf(&text, "%.4f to %.4f, client %d: %s\n", time.Duration(o.Call).Seconds(), time.Duration(o.Return).Seconds(), o.ClientId,
					either(change.verb == "", fmt.Sprint("read ", o.Output), fmt.Sprint(change.verb, " ", change.data, " at ", change.offset)))
			}
			path := filepath.Join(s.dir, "logs", fmt.Sprintf("history-%s-%d.txt", h.name, number))
			s.desk.must(os.WriteFile(path, []byte(text.String()), 0o600))
			s.t.Errorf("the history in %s is not linearizable (%s); client -1 is a snapshot", path, verdict)
		}
	}
}
