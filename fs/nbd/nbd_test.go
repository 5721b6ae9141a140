package nbd

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"net"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs"
	"shoal/fs/internal/memstore"
	"shoal/fs/volume"
)

func TestAnyOffsetAndLengthMatchesAModel(t *testing.T) {
	seed := uint64(time.Now().UnixNano())
	t.Logf("seed %d", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	const size = maxBlock + maxPiece + 777
	g := startGateway(t, memstore.New("data"))
	g.create("data/disk", size)
	clients := []*client{g.open("data/disk", false), g.open("data/disk", true)}
	model := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(model)
	clients[0].write(0, string(model))
	for range 200 {
		c, length := clients[random.IntN(2)], random.IntN(1<<random.IntN(24))
		offset := random.IntN(size - length + 1)
		part := model[offset:][:length]
		switch kind := random.IntN(5); kind {
		case 0:
			copy(part, bytes.Repeat([]byte{byte(random.Int()), 1, 2}, length/3+1))
			c.expect(0, commandWrite, flagFUA, uint64(offset), length, part)
		case 1:
			clear(part)
			c.expect(0, commandWriteZeroes, []uint16{0, flagNoHole, flagFastZero}[random.IntN(3)], uint64(offset), length, nil)
		case 2:
			clear(part)
			c.expect(0, commandTrim, 0, uint64(offset), length, nil)
		default:
			c.expectBytes(uint64(offset), string(part))
		}
	}
	for _, c := range clients {
		c.expectBytes(0, string(model))
	}
	if got := clients[1].expect(0, commandRead, flagDF, 1, size-1, nil); got.chunks != 1 || !bytes.Equal(got.data, model[1:]) {
		t.Errorf("a read that must not be fragmented came in %d chunks, or wrong", got.chunks)
	}
}

func TestBlockStatusShowsHoles(t *testing.T) {
	g := startGateway(t, memstore.New("data"))
	g.create("data/disk", 1<<40)
	c := g.open("data/disk", true)
	const at = 1<<39 + 8192
	c.write(at, strings.Repeat("x", 12288))
	c.expect(0, commandTrim, 0, at+4096, 4096, nil)
	for flags, want := range map[uint16][]uint32{0: {8192, 3, 4096, 0, 4096, 3, 4096, 0, 100, 3}, flagOneExtent: {8192, 3}} {
		if got := c.expect(0, commandBlockStatus, flags, at-8192, 20580, nil).data; !bytes.Equal(got, pack(want)) {
			t.Errorf("with flags %d the status is %x, want %v", flags, got, want)
		}
	}
	c.expect(0, commandTrim, 0, at-1<<31, math.MaxUint32, nil)
	c.expectBytes(at, "\x00\x00")
}

func TestBadRequestsAreRefusedAndTheConnectionGoesOn(t *testing.T) {
	g := startGateway(t, memstore.New("data"))
	g.create("data/disk", 1000)
	for _, structured := range []bool{false, true} {
		c := g.open("data/disk", structured)
		c.write(996, "last")
		c.expect(errNoSpace, commandWrite, 0, 997, 4, []byte("over"))
		c.expect(errNoSpace, commandWriteZeroes, 0, math.MaxUint64, 2, nil)
		c.expect(errInvalid, commandRead, 0, math.MaxUint64, 2, nil)
		c.expect(errInvalid, commandTrim, 0, 0, 1001, nil)
		c.expect(errInvalid, commandWrite, 1<<15, 996, 4, []byte("flag"))
		c.expect(errInvalid, commandBlockStatus, 0, 0, 0, nil)
		c.expect(errUnsupported, commandWriteZeroes, flagNoHole|flagFastZero, 996, 4, nil)
		c.expect(errInvalid, 99, 0, 0, 0, nil)
		c.expect(0, commandFlush, 0, 0, 0, nil)
		c.expectBytes(996, "last")
		c.put(make([]byte, 28))
		c.expectHangUp()
	}
}

func TestBadOptionsAreRefusedAndTheHandshakeGoesOn(t *testing.T) {
	g := startGateway(t, memstore.New("data", "other"))
	g.create("data/disk", 1000)
	pool, err := g.files.Lookup(t.Context(), fs.Root, "other")
	must(t, err)
	_, err = g.files.Make(t.Context(), pool.ID, "link", fs.Spec{Mode: syscall.S_IFLNK, Target: "../data/disk"})
	must(t, err)
	c := g.dial()
	refused := func(want uint32, option uint32, values ...any) {
		t.Helper()
		if kind, replies := c.option(option, values...); kind != want || len(replies[0]) == 0 {
			t.Errorf("option %d with %.60v gave %#x, %q", option, values, kind, replies)
		}
	}
	for _, name := range []string{"", "data", "data/", "data/none", "none/disk", "other/../data/disk", "other/link", "data/disk/x", strings.Repeat("x/", 3000)} {
		refused(replyUnknown, optionGo, name, uint16(0))
	}
	refused(replyInvalid, optionGo, uint32(math.MaxUint32))
	refused(replyInvalid, optionInfo, "data/disk", uint16(7))
	refused(replyInvalid, optionList, uint8(0))
	refused(replyInvalid, optionSetContext, "data/disk", uint32(1), allocationContext)
	refused(replyInvalid, optionListContext, "data/disk", uint32(math.MaxUint32))
	refused(replyTooBig, optionGo, make([]byte, maxOption+1))
	refused(replyUnsupported, 77)
	refused(replyPolicy, optionStartTLS)
	if listed := c.agree(optionList); len(listed) != 2 || !bytes.Equal(listed[0], pack("data/disk")) {
		t.Errorf("the list is %q", listed)
	}
	c.put(uint64(magicOption), uint32(optionExportName), "data/disk")
	if size := order.Uint64(c.get(10)); size != 1000 {
		t.Errorf("the size is %d", size)
	}
	c.write(0, "works")
}

func TestRepliesOvertakeAndWritesAreDurableWhenAnswered(t *testing.T) {
	cluster := memstore.New("data")
	g := startGateway(t, cluster)
	g.create("data/disk", 64<<20)
	c := g.open("data/disk", true)
	c.write(0, "head")
	c.write(5<<20, "old")
	held, release := make(chan struct{}), make(chan struct{})
	g.store.SetHook(func(_ object.Name, steps []object.Step) error {
		for _, step := range steps {
			if step.Kind == object.StepWrite {
				close(held)
				<-release
			}
		}
		return nil
	})
	slow := c.ask(commandWrite, 0, 5<<20, 3, []byte("new"))
	<-held
	c.expectBytes(0, "head")
	close(release)
	if got := c.answer(0); got.cookie != slow || got.code != 0 {
		t.Fatalf("the write gave %+v", got)
	}
	g.store.Kill()
	startGateway(t, cluster).open("data/disk", false).expectBytes(5<<20, "new")
}

func TestAFullPoolFailsOnlyTheWritesThatNeedRoom(t *testing.T) {
	cluster := memstore.New("data")
	g := startGateway(t, cluster)
	g.create("data/disk", 64<<20)
	c := g.open("data/disk", true)
	c.write(0, "kept")
	cluster.SetFull(object.ErrNoSpace)
	c.expect(errNoSpace, commandWrite, 0, 9<<20, 4, []byte("more"))
	c.expectBytes(0, "kept")
	cluster.SetFull(0)
	c.write(9<<20, "more")
	c.expectBytes(9<<20, "more")
}

func TestASecondWriterIsRefusedUntilTheFirstIsFenced(t *testing.T) {
	t.Parallel()
	cluster := memstore.New("data")
	first, second := startGateway(t, cluster), startGateway(t, cluster)
	first.create("data/disk", 8<<20)
	old := first.open("data/disk", true)
	old.write(5<<20, "one")
	c := second.dial()
	c.agree(optionInfo, "data/disk", uint16(0))
	if kind, replies := c.option(optionGo, "data/disk", uint16(0)); kind != replyPolicy || !bytes.Contains(replies[0], []byte("in use")) {
		t.Fatalf("the second writer got %#x, %q", kind, replies)
	}
	first.store.Fence()
	c.agree(optionGo, "data/disk", uint16(0))
	c.write(5<<20, "two")
	c.ask(commandDisconnect, 0, 0, 0, nil)
	c.expectHangUp()
	// Even though the volume is free again, the first must not go on from what it remembers.
	old.ask(commandWrite, 0, 5<<20, 3, []byte("old"))
	old.expectHangUp()
	first.open("data/disk", true).expectBytes(5<<20, "two")
}

func TestAServerThatWasOnlyPausedCarriesOn(t *testing.T) {
	g := startGateway(t, memstore.New("data"))
	v := g.create("data/disk", 8<<20)
	c := g.open("data/disk", true)
	c.write(5<<20, "one")
	g.store.EndSession()
	c.expectBytes(5<<20, "one")
	c.write(5<<20, "two")
	c.expectBytes(5<<20, "two")
	file, _, err := startGateway(t, g.store.Cluster()).files.Open(t.Context(), v.ID, fs.OpenOptions{})
	must(t, err)
	if _, err := file.TryLock(t.Context(), fs.Lock{Kind: fs.Shared, Whole: true}); !errors.Is(err, fs.ErrLocked) {
		t.Errorf("another client's lock gave %v", err)
	}
}

func TestASnapshotIsExportedReadOnly(t *testing.T) {
	g := startGateway(t, memstore.New("data"))
	v := g.create("data/disk", 8<<20)
	c := g.open("data/disk", true)
	c.write(5<<20, "old")
	_, err := startGateway(t, g.store.Cluster()).files.CreateFileSnapshot(t.Context(), v.ID, "then")
	must(t, err)
	c.write(5<<20, "new")
	then := g.open("data/disk@then", true)
	then.expect(errPermission, commandWrite, 0, 5<<20, 3, []byte("bad"))
	then.expect(errPermission, commandTrim, 0, 5<<20, 3, nil)
	then.expectBytes(5<<20, "old")
	c.expectBytes(5<<20, "new")
	if _, err := volume.Find(t.Context(), g.files, "data/disk@never"); !errors.Is(err, fs.ErrNoFileSnapshot) {
		t.Errorf("a snapshot that was never taken gave %v", err)
	}
}

type publicListener struct{ net.Listener }

func (publicListener) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4zero} }

func TestOtherMachinesAreNeverServedWithoutTLS(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	if err := Serve(t.Context(), publicListener{listener}, Config{}); err == nil || !strings.Contains(err.Error(), "TLS") {
		t.Errorf("serving gave %v", err)
	}
	authority, err := auth.NewAuthority("cluster")
	must(t, err)
	credential, err := authority.Issue(auth.Identity{Role: auth.Admin, Name: "admin"})
	must(t, err)
	g := &gateway{t: t, socket: filepath.Join(t.TempDir(), "s")}
	listener, err = net.Listen("unix", g.socket)
	must(t, err)
	go func() {
		_ = Serve(t.Context(), publicListener{listener}, Config{Credential: credential, Map: func() *osdmap.Map { return nil }})
	}()
	c := g.dial()
	for _, option := range []uint32{optionList, optionInfo, optionGo, optionStructured, optionListContext} {
		if kind, _ := c.option(option, "data/disk", uint16(0)); kind != replyTLSRequired {
			t.Errorf("option %d gave %#x", option, kind)
		}
	}
	c.put(uint64(magicOption), uint32(optionExportName), "data/disk")
	c.expectHangUp()
}
