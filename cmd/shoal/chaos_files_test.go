package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

// fileStore holds whole files.
type fileStore interface {
	// put replaces a file. If it fails the file is the old one or the new, unless the error is errHalfWritten.
	put(name string, data []byte, random *rand.Rand) error
	// get gives fs.ErrNotExist for an absent file. A settled one has not been changed for nameCacheTime.
	get(name string, settled bool) ([]byte, error)
	remove(name string) error
}

var errHalfWritten = errors.New("a write in place failed")

const (
	ledgerFiles = 24
	// nameCacheTime outlasts the second for which a mount may keep a name that another has changed.
	nameCacheTime = 2 * time.Second
)

// ledger is the only writer of its files, so it knows what each must hold.
type ledger struct {
	store  fileStore
	serial int
	// live files have one possible content. A file whose change has failed is in doubt between two, and is
	// never changed again, since that change may still arrive.
	live, inDoubt, removed []*ledgerFile
}

type ledgerFile struct {
	name    string
	changed time.Time
	// possible has nil for a file that may be absent.
	possible []sectors
}

func newLedger(store fileStore) *ledger { return &ledger{store: store} }

func (l *ledger) check(file *ledgerFile) error {
	data, err := l.store.get(file.name, time.Since(file.changed) > nameCacheTime)
	absent := errors.Is(err, fs.ErrNotExist)
	if err != nil && !absent {
		return err
	}
	found, err := parseSectors(data)
	if err != nil {
		return fmt.Errorf("%s: %w", file.name, err)
	}
	if !slices.ContainsFunc(file.possible, func(content sectors) bool { return absent == (content == nil) && slices.Equal(content, found) }) {
		return fmt.Errorf("%w: %s, changed at %s, holds %v (absent: %t), want one of %v", errBroken, file.name, file.changed.Format(time.StampMilli), found, absent, file.possible)
	}
	return nil
}

func (l *ledger) step(random *rand.Rand) (bool, error) {
	var file *ledgerFile
	roll := random.IntN(10)
	if index := random.IntN(ledgerFiles); index < len(l.live) {
		// A change would hide the loss of the one before, so the file is read first.
		file = l.live[index]
		if err := l.check(file); err != nil || roll < 3 {
			return false, err
		}
		l.live = slices.Delete(l.live, index, index+1)
	} else {
		l.serial++
		file = &ledgerFile{name: fmt.Sprint("file", l.serial), possible: []sectors{nil}}
	}
	var content sectors
	var err error
	if roll >= 8 && file.possible[0] != nil {
		err = l.store.remove(file.name)
	} else {
		// Now and then a file takes more than one object.
		content = newSectors(1 + random.IntN(200) + either(random.IntN(80) == 0, 4*mebibyte/sectorBytes, 0))
		err = l.store.put(file.name, content.bytes(), random)
	}
	file.changed = time.Now()
	switch {
	case errors.Is(err, errHalfWritten):
	case err != nil:
		file.possible, l.inDoubt = append(file.possible, content), append(l.inDoubt, file)
	case content == nil:
		file.possible, l.removed = []sectors{nil}, append(l.removed, file)
	default:
		file.possible, l.live = []sectors{content}, append(l.live, file)
	}
	return true, err
}

func (l *ledger) verify() (err error) {
	for _, file := range slices.Concat(l.live, l.inDoubt, l.removed) {
		err = errors.Join(err, l.check(file))
	}
	return err
}

// mountedFiles writes a directory through one mount, and reads it through another. It does so with programs,
// because a file that this process had open would be flushed by each child that it starts, and a frozen mount
// would then hold up the very command that ends a fault.
type mountedFiles struct{ own, other string }

func (s *storm) newMountedFiles(pool string, own, other *stormMachine) mountedFiles {
	files := mountedFiles{filepath.Join(own.mountPoint(), pool, own.space), filepath.Join(other.mountPoint(), pool, own.space)}
	_, err := inDirectory(filepath.Dir(files.own), nil, `mkdir "$1" && sync .`, own.space)
	own.must(err)
	return files
}

// inDirectory fails if the directory is absent, as it is while its mount is being restarted.
func inDirectory(dir string, input []byte, script, name string) ([]byte, error) {
	var stderr strings.Builder
	command := exec.Command("sh", "-c", `cd "$2" 2>/dev/null || { echo "no directory" >&2; exit 1; }; `+script, "sh", name, dir)
	command.Stdin, command.Stderr = bytes.NewReader(input), &stderr
	output, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("%w: %s", err, stderr.String())
	}
	return output, nil
}

func (m mountedFiles) put(name string, data []byte, random *rand.Rand) error {
	if random.IntN(2) == 0 {
		_, err := inDirectory(m.own, data, `dd of=next bs=1M iflag=fullblock status=none && mv -T next "$1"`, name)
		return err
	}
	if _, err := inDirectory(m.own, data, `dd of="$1" bs=1M iflag=fullblock status=none`, name); err != nil {
		return fmt.Errorf("%w: %w", errHalfWritten, err)
	}
	return nil
}

func (m mountedFiles) get(name string, settled bool) ([]byte, error) {
	data, err := inDirectory(either(settled, m.other, m.own), nil, `exec cat "$1"`, name)
	switch {
	case err != nil && strings.Contains(err.Error(), "No such file"):
		return nil, fs.ErrNotExist
	case err != nil && strings.Contains(err.Error(), "Input/output error"):
		return nil, fmt.Errorf("%w: there is a good copy, yet: %w", errBroken, err)
	}
	return data, err
}

func (m mountedFiles) remove(name string) error {
	_, err := inDirectory(m.own, nil, `rm "$1" && sync .`, name)
	return err
}

type bucketFiles struct {
	*s3.Client
	bucket string
}

// newS3Client neither gives up nor retries, so that each request has one outcome.
func (s *storm) newS3Client() *s3.Client {
	key := decode[s3KeyReport](s.desk.cluster, "s3", "key", "create", "storm", "--all-pools")
	user := s.desk.sdk("http://"+s.desk.daemon("s3").Addr, &http.Client{Transport: &http.Transport{}}, key)
	return s3.New(user.Options(), func(options *s3.Options) { options.Retryer = aws.NopRetryer{} })
}

func (b bucketFiles) put(name string, data []byte, random *rand.Rand) error {
	ctx, key := context.Background(), aws.String("s3/"+name)
	if random.IntN(5) > 0 {
		_, err := b.PutObject(ctx, &s3.PutObjectInput{Bucket: &b.bucket, Key: key, Body: bytes.NewReader(data)})
		return err
	}
	begun, err := b.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: &b.bucket, Key: key})
	if err != nil {
		return err
	}
	number := aws.Int32(1)
	sent, err := b.UploadPart(ctx, &s3.UploadPartInput{Bucket: &b.bucket, Key: key, UploadId: begun.UploadId, PartNumber: number, Body: bytes.NewReader(data)})
	if err != nil {
		return err
	}
	parts := &types.CompletedMultipartUpload{Parts: []types.CompletedPart{{PartNumber: number, ETag: sent.ETag}}}
	_, err = b.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{Bucket: &b.bucket, Key: key, UploadId: begun.UploadId, MultipartUpload: parts})
	return err
}

func (b bucketFiles) get(name string, _ bool) ([]byte, error) {
	got, err := b.GetObject(context.Background(), &s3.GetObjectInput{Bucket: &b.bucket, Key: aws.String("s3/" + name)})
	if errors.As(err, new(*types.NoSuchKey)) {
		return nil, fs.ErrNotExist
	}
	if err != nil {
		return nil, err
	}
	defer got.Body.Close()
	return io.ReadAll(got.Body)
}

func (b bucketFiles) remove(name string) error {
	_, err := b.DeleteObject(context.Background(), &s3.DeleteObjectInput{Bucket: &b.bucket, Key: aws.String("s3/" + name)})
	return err
}
