package s3

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"shoal/fs"
)

// A multipart upload is a directory, uploadsName/ID, that has the future object's metadata. Each part is a file in
// it, named by its number. The upload exists from when the directory has uploadXattr until it is removed, which
// also turns away a part that comes late.
const (
	uploadXattr = xattrPrefix + "upload"

	maxParts    = fs.MaxParts
	minPartSize = 5 << 20
	// maxUploads bounds those of one bucket, all of which a listing sorts.
	maxUploads = 10_000
)

// uploadID starts with the time, so that the uploads of a key sort by age.
var uploadID = regexp.MustCompile(`^[0-9a-f]{16}[A-Z2-7]{16}$`)

// upload is a multipart upload. Its exported fields are stored.
type upload struct {
	Key          string    `json:"key"`
	Algorithm    algorithm `json:"algorithm,omitempty"`
	ChecksumType string    `json:"checksum_type,omitempty"`

	id          string
	parent, dir fs.ID
	xattrs      map[string][]byte
}

func parseUpload(id string, stored []byte) (*upload, bool) {
	u := &upload{id: id}
	if !uploadID.MatchString(id) || json.Unmarshal(stored, u) != nil {
		return u, false
	}
	_, known := algorithms[u.Algorithm]
	return u, known || u.Algorithm == ""
}

func (u *upload) began() time.Time {
	nanoseconds, _ := strconv.ParseInt(u.id[:16], 16, 64)
	return time.Unix(0, nanoseconds)
}

// private is for the files and directories of uploads, which users of the mount must not change.
func private(mode uint32) fs.Spec {
	return fs.Spec{Mode: mode, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
}

func (r *request) chooseChecksum(u *upload) (err error) {
	if u.Algorithm, err = parseAlgorithm(r.Header.Get("X-Amz-Checksum-Algorithm")); err != nil {
		return err
	}
	var allowed []string
	switch {
	case u.Algorithm == "":
		allowed = []string{""}
	case u.Algorithm == "CRC64NVME":
		allowed = []string{fullObject}
	case algorithms[u.Algorithm].polynomial != 0:
		allowed = []string{composite, fullObject}
	default:
		allowed = []string{composite}
	}
	if u.ChecksumType = cmp.Or(r.Header.Get("X-Amz-Checksum-Type"), allowed[0]); !slices.Contains(allowed, u.ChecksumType) {
		return invalidRequest.because("The checksum type %.40q does not go with the algorithm %q.", u.ChecksumType, u.Algorithm)
	}
	return nil
}

func (r *request) createUpload() error {
	if isFolder(r.key) {
		return invalidArgument.because("A key that ends with a slash is a directory, and cannot hold data.")
	}
	u := &upload{Key: r.key, id: fmt.Sprintf("%016x%.16s", time.Now().UnixNano(), rand.Text())}
	kept, err := r.parseMetadata()
	if err := cmp.Or(err, r.chooseChecksum(u)); err != nil {
		return err
	}
	if _, _, err := r.prepare(); err != nil {
		return err
	}
	if err := r.commit(); err != nil {
		return err
	}
	kept[uploadXattr] = encode(u)
	// The directory of all uploads goes with the last of them, which may be now.
	for err = fs.ErrStale; gone(err); {
		err = r.makeUpload(u, kept)
	}
	if err != nil {
		return err
	}
	if u.Algorithm != "" {
		r.setHeader("x-amz-checksum-algorithm", string(u.Algorithm))
		r.setHeader("x-amz-checksum-type", u.ChecksumType)
	}
	return r.reply(struct {
		XMLName struct{} `xml:"InitiateMultipartUploadResult"`
		result
		Bucket, Key exact
		UploadID    string `xml:"UploadId"`
	}{Bucket: exact(r.bucket), Key: exact(r.key), UploadID: u.id})
}

func (r *request) makeUpload(u *upload, kept metadata) error {
	t, err := r.follow(r.top, []string{uploadsName})
	if err != nil {
		return err
	}
	all := t.last()
	switch {
	case t.blocked:
		return t.conflict()
	case !t.whole():
		if all, err = r.files.Make(r.ctx, r.top, uploadsName, private(syscall.S_IFDIR|0o700)); errors.Is(err, fs.ErrExists) {
			return fs.ErrStale
		} else if err != nil {
			return err
		}
	case all.Links >= maxUploads+2:
		return invalidRequest.because("The bucket has %d multipart uploads. Complete or abort some first.", maxUploads)
	}
	dir, err := r.files.Make(r.ctx, all.ID, u.id, private(syscall.S_IFDIR|0o700))
	if err != nil {
		return err
	}
	u.parent, u.dir = all.ID, dir.ID
	if err = r.files.SetXattrs(r.ctx, dir.ID, kept); err != nil {
		_ = r.removeUpload(u)
	}
	return err
}

// findUpload returns the upload that the request names.
func (r *request) findUpload() (*upload, error) {
	id := r.query.Get("uploadId")
	if !uploadID.MatchString(id) {
		return nil, errNoUpload
	}
	t, err := r.follow(r.top, []string{uploadsName, id})
	if err != nil || !t.whole() {
		return nil, cmp.Or(err, errNoUpload)
	}
	xattrs, err := r.files.Xattrs(r.ctx, t.last().ID)
	if err != nil {
		return nil, ifGone(err, errNoUpload)
	}
	u, valid := parseUpload(id, xattrs[uploadXattr])
	if !valid || u.Key != r.key {
		return nil, errNoUpload
	}
	u.parent, u.dir, u.xattrs = t.found[1].ID, t.last().ID, xattrs
	return u, nil
}

func (r *request) partNumber() (int, error) {
	number, err := strconv.Atoi(r.query.Get("partNumber"))
	if err != nil || number < 1 || number > maxParts {
		return 0, invalidArgument.because("partNumber must be from 1 to %d.", maxParts)
	}
	return number, nil
}

func partName(number int) string { return fmt.Sprintf("%05d", number) }

// findPart returns the upload that the request names, and the number of its part.
func (r *request) findPart() (*upload, int, error) {
	number, err := r.partNumber()
	if err != nil {
		return nil, 0, err
	}
	u, err := r.findUpload()
	return u, number, err
}

func (r *request) uploadPart() error {
	u, number, err := r.findPart()
	if err != nil {
		return err
	}
	claimed, err := r.claimedChecksum()
	if err != nil {
		return err
	}
	if claimed.Algorithm = cmp.Or(claimed.Algorithm, u.Algorithm); u.Algorithm != "" && claimed.Algorithm != u.Algorithm {
		return invalidRequest.because("The upload has the checksum %s, and the part has %s.", u.Algorithm, claimed.Algorithm)
	}
	body, err := r.openBody(claimed, maxPutSize)
	if err != nil {
		return err
	}
	stored, err := r.storePart(u, number, content{body, body.digests})
	if err != nil {
		return err
	}
	return r.acknowledge(stored.record)
}

func (r *request) storePart(u *upload, number int, source content) (*found, error) {
	file, attr, err := r.files.CreateUnnamed(r.ctx, u.dir, private(0o600))
	if err != nil {
		return nil, ifGone(err, errNoUpload)
	}
	o := &found{Attr: attr, file: file}
	defer o.release(r.ctx)
	if err := r.write(o, source, nil); err != nil {
		return nil, err
	}
	if err := r.commit(); err != nil {
		return nil, err
	}
	_, err = r.files.LinkOver(r.ctx, o.ID, u.dir, partName(number), nil)
	if gone(err) && r.removed(u.dir) {
		err = errNoUpload
	}
	return o, err
}

func (r *request) abortUpload() error {
	u, err := r.findUpload()
	if err := cmp.Or(err, r.commit()); err != nil {
		return err
	}
	if err := r.removeUpload(u); err != nil {
		return err
	}
	return r.sendStatus(http.StatusNoContent)
}

// removeUpload takes the directory last, so that an upload which it leaves half removed is still listed.
func (r *request) removeUpload(u *upload) error {
	for err := fs.ErrNotEmpty; ifGone(err, nil) != nil; err = r.files.Rmdir(r.ctx, u.parent, u.id) {
		if !errors.Is(err, fs.ErrNotEmpty) {
			return err
		}
		if err := r.removeParts(u); err != nil {
			return err
		}
	}
	// This fails while there are other uploads.
	_ = r.files.Rmdir(r.ctx, r.top, uploadsName)
	return nil
}

func (r *request) removeParts(u *upload) error {
	var group errgroup.Group
	group.SetLimit(batchWidth)
	for part, err := range r.entries(u.dir, "", "") {
		if err != nil {
			return cmp.Or(group.Wait(), ifGone(err, nil))
		}
		group.Go(func() error { return ifGone(r.files.Unlink(r.ctx, u.dir, part.Name), nil) })
	}
	return group.Wait()
}
