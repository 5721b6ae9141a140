package main

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

// powerSupply is a FUSE file system of disk images with volatile write caches. A loop device turns each flush,
// and each write with FUA, into an fsync of its image. Until then the image remembers what every written block
// held before, and a power cut puts that back.
//
// An order is given by reading the root's extended attribute "user.VERB IMAGE...":
//
//	cut      All I/O stalls, on all the images at the same instant.
//	ambush   The same, but just before one of them would next complete a flush.
//	drop     Unsynced blocks are lost, and all I/O fails. The value is their number.
//	tear     The same, but each has an even chance to survive.
//	restore  I/O works again. This is refused while a loop device, and so a cache, has an image.
type powerSupply struct {
	fusefs.Inode
	dir string

	// mu guards all the images too.
	mu      sync.Mutex
	changed sync.Cond
	random  *rand.Rand
	images  map[string]*poweredImage
	// ambushed holds the images that stall at the next flush of any of them.
	ambushed []*poweredImage
}

type poweredImage struct {
	fusefs.Inode
	supply *powerSupply
	file   *os.File
	size   int64
	opens  int
	// synced holds, by offset, the durable content of the blocks written since the last flush.
	synced       map[int64][]byte
	stalledUntil time.Time
	dead         bool
}

const (
	ambushPatience = 6 * time.Second
	// stallLimit lets processes die when a storm is interrupted in the middle of a cut.
	stallLimit = 20 * time.Second
)

// servePoweredImages shows the files of a directory at a mount point. The channel closes when the last user has gone.
func servePoweredImages(dir, mountPoint string, seed uint64) (<-chan struct{}, error) {
	supply := &powerSupply{dir: dir, random: rand.New(rand.NewPCG(seed, 0)), images: make(map[string]*poweredImage)}
	supply.changed.L = &supply.mu
	server, err := fusefs.Mount(mountPoint, supply, &fusefs.Options{MountOptions: fuse.MountOptions{DirectMountStrict: true, Name: "shoal-chaos"}})
	if err != nil {
		return nil, err
	}
	released := make(chan struct{})
	go func() { server.Wait(); close(released) }()
	return released, nil
}

func (p *powerSupply) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fusefs.Inode, syscall.Errno) {
	p.mu.Lock()
	defer p.mu.Unlock()
	image := p.images[name]
	if image == nil {
		file, err := os.OpenFile(filepath.Join(p.dir, name), os.O_RDWR, 0)
		if err != nil {
			return nil, fusefs.ToErrno(err)
		}
		info, err := file.Stat()
		if err != nil {
			file.Close()
			return nil, fusefs.ToErrno(err)
		}
		image = &poweredImage{supply: p, file: file, size: info.Size(), synced: make(map[int64][]byte)}
		p.images[name] = image
		p.NewPersistentInode(ctx, image, fusefs.StableAttr{Mode: syscall.S_IFREG})
	}
	out.Mode, out.Size = 0o600, uint64(image.size)
	return &image.Inode, 0
}

func (p *powerSupply) Getxattr(_ context.Context, attribute string, value []byte) (uint32, syscall.Errno) {
	p.mu.Lock()
	defer p.mu.Unlock()
	defer p.changed.Broadcast()
	words := strings.Fields(attribute)
	var images []*poweredImage
	for _, name := range words[1:] {
		if p.images[name] == nil {
			return 0, syscall.ENOENT
		}
		images = append(images, p.images[name])
	}
	lost := 0
	switch words[0] {
	case "user.ambush":
		p.ambushed = images
		for deadline := p.wakeAfter(ambushPatience); p.ambushed != nil && time.Now().Before(deadline); {
			p.changed.Wait()
		}
		fallthrough
	case "user.cut":
		p.stallLocked(images)
	case "user.drop", "user.tear":
		for _, image := range images {
			for _, offset := range slices.Sorted(maps.Keys(image.synced)) {
				if words[0] == "user.tear" && p.random.IntN(2) == 0 {
					continue
				}
				if _, err := image.file.WriteAt(image.synced[offset], offset); err != nil {
					return 0, fusefs.ToErrno(err)
				}
				lost++
			}
			clear(image.synced)
			image.dead, image.stalledUntil = true, time.Time{}
		}
	case "user.restore":
		if slices.ContainsFunc(images, func(image *poweredImage) bool { return image.opens > 0 }) {
			return 0, syscall.EBUSY
		}
		for _, image := range images {
			image.dead = false
		}
	default:
		return 0, syscall.ENODATA
	}
	return uint32(copy(value, fmt.Sprint(lost))), 0
}

func (p *powerSupply) wakeAfter(delay time.Duration) time.Time {
	deadline := time.Now().Add(delay)
	time.AfterFunc(delay, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.changed.Broadcast()
	})
	return deadline
}

func (p *powerSupply) stallLocked(images []*poweredImage) {
	deadline := p.wakeAfter(stallLimit)
	for _, image := range images {
		image.stalledUntil = deadline
	}
	p.ambushed = nil
	p.changed.Broadcast()
}

// poweredLocked waits out a stall, and reports whether I/O may go on.
func (i *poweredImage) poweredLocked() bool {
	for time.Now().Before(i.stalledUntil) {
		i.supply.changed.Wait()
	}
	return !i.dead && i.stalledUntil.IsZero()
}

func (i *poweredImage) Getattr(_ context.Context, _ fusefs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	out.Mode, out.Size = 0o600, uint64(i.size)
	return 0
}

func (i *poweredImage) Open(context.Context, uint32) (fusefs.FileHandle, uint32, syscall.Errno) {
	i.supply.mu.Lock()
	defer i.supply.mu.Unlock()
	i.opens++
	return new(int), fuse.FOPEN_DIRECT_IO, 0
}

func (i *poweredImage) Release(context.Context, fusefs.FileHandle) syscall.Errno {
	i.supply.mu.Lock()
	defer i.supply.mu.Unlock()
	i.opens--
	return 0
}

func (i *poweredImage) Read(_ context.Context, _ fusefs.FileHandle, data []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	i.supply.mu.Lock()
	defer i.supply.mu.Unlock()
	if !i.poweredLocked() {
		return nil, syscall.EIO
	}
	count, err := syscall.Pread(int(i.file.Fd()), data, offset)
	return fuse.ReadResultData(data[:max(count, 0)]), fusefs.ToErrno(err)
}

func (i *poweredImage) Write(_ context.Context, _ fusefs.FileHandle, data []byte, offset int64) (uint32, syscall.Errno) {
	i.supply.mu.Lock()
	defer i.supply.mu.Unlock()
	if !i.poweredLocked() {
		return 0, syscall.EIO
	}
	first := offset / diskBlock * diskBlock
	old := make([]byte, (offset+int64(len(data))-first+diskBlock-1)/diskBlock*diskBlock)
	if _, err := i.file.ReadAt(old, first); err != nil {
		return 0, syscall.EIO
	}
	for at := 0; at < len(old); at += diskBlock {
		if i.synced[first+int64(at)] == nil {
			i.synced[first+int64(at)] = old[at : at+diskBlock]
		}
	}
	count, err := i.file.WriteAt(data, offset)
	return uint32(count), fusefs.ToErrno(err)
}

func (i *poweredImage) Fsync(context.Context, fusefs.FileHandle, uint32) syscall.Errno {
	i.supply.mu.Lock()
	defer i.supply.mu.Unlock()
	if len(i.synced) > 0 && slices.Contains(i.supply.ambushed, i) {
		i.supply.stallLocked(i.supply.ambushed)
	}
	if !i.poweredLocked() {
		return syscall.EIO
	}
	clear(i.synced)
	return 0
}
