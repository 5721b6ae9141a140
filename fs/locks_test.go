package fs

import (
	"errors"
	"math"
	"math/rand/v2"
	"testing"

	"shoal/cluster/object"
	"shoal/fs/internal/memstore"
)

func lockFile(file *File, lock Lock) error {
	_, err := file.TryLock(background, lock)
	return err
}

var everything = Lock{Kind: Exclusive, Last: math.MaxInt64}

func twoOpeners(t *testing.T) (a, b *user, first, second *File) {
	cluster := stripedCluster(t)
	a, b = connect(t, cluster), connect(t, cluster)
	must(t, a.put("f", []byte("old")))
	return a, b, a.mustOpen("f", OpenOptions{Write: true}), b.mustOpen("f", OpenOptions{Write: true})
}

func TestLocksAgainstAModel(t *testing.T) {
	const owners, length = 4, 24
	_, _, first, second := twoOpeners(t)
	random := rand.New(rand.NewPCG(seed(t), 0))
	var held [owners][length]LockKind
	for range 3000 {
		owner, start := random.IntN(owners), random.Int64N(length)
		// Both clients use the same numbers for their owners.
		file := []*File{first, second}[owner%2]
		lock := Lock{Kind: LockKind(random.IntN(3)), Owner: uint64(owner / 2), Start: start, Last: start + random.Int64N(length-start)}
		if random.IntN(20) == 0 {
			must(t, file.Leave(background, lock.Owner))
			clear(held[owner][:])
			continue
		}
		var want error
		for other := range owners {
			for _, kind := range held[other][lock.Start : lock.Last+1] {
				if other != owner && kind != Unlocked && lock.Kind != Unlocked && max(kind, lock.Kind) == Exclusive {
					want = ErrLocked
				}
			}
		}
		if lock.Kind != Unlocked {
			conflict, err := file.Conflict(background, lock)
			if must(t, err); (conflict.Kind != Unlocked) != (want != nil) || want != nil && (conflict.Start > lock.Last || conflict.Last < lock.Start) {
				t.Fatalf("%+v is said to conflict with %+v", lock, conflict)
			}
		}
		expect(t, lockFile(file, lock), want)
		for at := lock.Start; at <= lock.Last && want == nil; at++ {
			held[owner][at] = lock.Kind
		}
	}
}

func TestLocksCarryData(t *testing.T) {
	_, _, first, second := twoOpeners(t)
	const rounds = 100
	outcomes := make(chan error)
	for _, file := range []*File{first, second} {
		go func() {
			var err error
			for round := 0; round < rounds && err == nil; round++ {
				_, err = file.WaitLock(background, everything, nil)
				data, readErr := readAll(file)
				data[0]++
				err = errors.Join(err, readErr, file.WriteAt(background, append(data, noise(1, 100)...), 0), lockFile(file, Lock{Last: math.MaxInt64}))
			}
			outcomes <- err
		}()
	}
	must(t, errors.Join(<-outcomes, <-outcomes, lockFile(first, everything)))
	if data, err := readAll(first); err != nil || len(data) != 3+2*rounds*100 || data[0] != ('o'+2*rounds)%256 {
		t.Fatalf("updates were lost: %d bytes, starting with %d (%v)", len(data), data[0], err)
	}
}

func TestWholeLocks(t *testing.T) {
	_, _, first, second := twoOpeners(t)
	shared, exclusive := Lock{Kind: Shared, Whole: true}, Lock{Kind: Exclusive, Whole: true}
	must(t, errors.Join(lockFile(first, shared), lockFile(second, shared), lockFile(second, everything)))
	// A change that fails gives up the old lock, so two that upgrade cannot wait for each other.
	expect(t, lockFile(first, exclusive), ErrLocked)
	must(t, errors.Join(lockFile(second, exclusive), second.Leave(background, 0)))
	expect(t, lockFile(first, shared), ErrLocked)
	must(t, errors.Join(second.Close(background), lockFile(first, exclusive)))
}

func TestLostSessionFailsOnlyWhatReliedOnIt(t *testing.T) {
	for name, end := range map[string]func(*memstore.Client){"told": (*memstore.Client).EndSession, "frozen": (*memstore.Client).Fence} {
		t.Run(name, func(t *testing.T) {
			a, b, holder, waiter := twoOpeners(t)
			must(t, a.put("other", nil))
			clean, reader := a.mustOpen("other", OpenOptions{Write: true}), a.mustOpen("f", OpenOptions{})
			must(t, errors.Join(clean.WriteAt(background, []byte("one"), 0), clean.Sync(background)))
			holder.node.tending.Store(true)
			must(t, errors.Join(lockFile(holder, everything), holder.WriteAt(background, []byte("bad"), 0)))
			expect(t, lockFile(waiter, everything), ErrLocked)

			end(a.client)
			must(t, errors.Join(lockFile(waiter, everything), waiter.WriteAt(background, []byte("new"), 0), waiter.Close(background)))
			_, err := holder.Truncate(background, 0)
			expect(t, err, object.ErrFenced)
			expect(t, holder.Sync(background), object.ErrFenced)
			expect(t, holder.WriteAt(background, []byte("bad"), 0), object.ErrFenced)
			expect(t, lockFile(holder, everything), object.ErrFenced)
			_, err = readAll(holder)
			expect(t, err, object.ErrFenced)
			b.expectFile("f", []byte("new"))

			must(t, lockFile(reader, Lock{Kind: Shared, Owner: 1}))
			if data, err := readAll(reader); err != nil || string(data) != "new" {
				t.Fatalf("another descriptor read %q (%v)", data, err)
			}
			must(t, errors.Join(clean.WriteAt(background, []byte("two"), 3), clean.Close(background)))
			b.expectFile("other", []byte("onetwo"))
		})
	}
}

func TestUnlockThatFailsIsRepeated(t *testing.T) {
	a, _, first, second := twoOpeners(t)
	must(t, lockFile(first, everything))
	a.client.SetHook(func(object.Name, []object.Step) error { return object.ErrIO })
	must(t, first.Close(background))
	expect(t, lockFile(second, everything), ErrLocked)
	a.client.SetHook(nil)
	eventually(t, "the lock is released", func() bool { return lockFile(second, everything) == nil })
}

func TestReadOnlyLocksWaitForWriters(t *testing.T) {
	a, _, writer, _ := twoOpeners(t)
	u := connectWith(t, a.client.Cluster(), Options{ReadOnly: true})
	reader, shared := u.mustOpen("f", OpenOptions{}), Lock{Kind: Shared}
	must(t, errors.Join(lockFile(writer, everything), writer.WriteAt(background, []byte("newer"), 0)))
	expect(t, lockFile(reader, shared), ErrLocked)
	must(t, errors.Join(writer.Close(background), lockFile(reader, shared)))
	if data, err := readAll(reader); err != nil || string(data) != "newer" {
		t.Fatalf("read %q (%v)", data, err)
	}
	must(t, reader.Close(background))
}

func TestTooManyLocks(t *testing.T) {
	_, _, first, second := twoOpeners(t)
	// The largest numbers make the largest table.
	at := func(index int64, kind LockKind) Lock {
		return Lock{Kind: kind, Owner: math.MaxUint64, Start: 1<<62 + 4*index, Last: 1<<62 + 4*index + 2, Process: math.MaxUint32}
	}
	must(t, lockFile(first, at(0, Shared)))
	first.node.mu.Lock()
	for index := range int64(MaxLocks - 1) {
		lock, _ := at(index, Shared).stored()
		first.node.locks.held = append(first.node.locks.held[:index], lock)
	}
	first.node.mu.Unlock()
	must(t, lockFile(first, at(MaxLocks, Shared)))
	expect(t, lockFile(second, at(0, Shared)), ErrTooManyLocks)
	middle := at(0, Unlocked)
	middle.Start, middle.Last = middle.Start+1, middle.Start+1
	expect(t, lockFile(first, middle), ErrTooManyLocks)
	must(t, errors.Join(lockFile(first, at(0, Unlocked)), lockFile(second, at(0, Shared))))
}

// A process's locks cover all its descriptors, and SQLite's connections share them.
func TestLostLockFailsEveryWriterOfTheFile(t *testing.T) {
	a, b, holder, waiter := twoOpeners(t)
	second := a.mustOpen("f", OpenOptions{Write: true})
	must(t, lockFile(holder, everything))
	a.client.EndSession()
	must(t, errors.Join(lockFile(waiter, everything), waiter.WriteAt(background, []byte("new"), 0), waiter.Sync(background)))
	expect(t, errors.Join(second.WriteAt(background, []byte("bad"), 0), second.Close(background)), object.ErrFenced)
	b.expectFile("f", []byte("new"))
}
