package s3

import (
	"cmp"
	"crypto/md5"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"shoal/fs"
)

// namedPart is a part as the client lists it.
type namedPart struct {
	PartNumber int
	ETag       string
	Others     []element `xml:",any"`
}

func (r *request) completeUpload() error {
	var asked struct {
		XMLName struct{}    `xml:"CompleteMultipartUpload"`
		Parts   []namedPart `xml:"Part"`
	}
	// A checksum in the headers is that of the object, not of this body.
	if err := r.readDocument(&asked, claimedChecksum{}); err != nil {
		return err
	}
	if len(asked.Parts) == 0 {
		return malformedXML.because("An upload is completed with at least one part.")
	}
	return r.replySlowly(func() (any, error) {
		known, err := r.complete(asked.Parts)
		return struct {
			XMLName struct{} `xml:"CompleteMultipartUploadResult"`
			result
			Location     string
			Bucket, Key  exact
			ETag         string
			Checksum     *element
			ChecksumType string `xml:",omitempty"`
		}{
			Location: escapePath("/" + r.bucket + "/" + r.key), Bucket: exact(r.bucket), Key: exact(r.key),
			ETag: known.quotedETag(), Checksum: known.Checksum.element(), ChecksumType: known.Checksum.kind(),
		}, err
	})
}

// complete succeeds again for a client that missed the reply, for as long as the key has the object. Such a retry
// also removes what a killed gateway left of the upload.
func (r *request) complete(named []namedPart) (record, error) {
	var known record
	u, err := r.findUpload()
	if err == nil {
		known, err = r.join(u, named)
	}
	if err != nil {
		o, _, _ := r.findObject(r.top, r.key, false)
		if o == nil || o.Upload == "" || o.Upload != r.query.Get("uploadId") || o.ETag != joinETags(named) {
			if errors.Is(err, fs.ErrJoined) {
				err = errNoUpload
			}
			return record{}, err
		}
		known = o.record
	}
	if u != nil && r.commit() == nil {
		if err := r.removeUpload(u); err != nil {
			r.logger.Warn("a completed upload is still listed; aborting it leaves its object as it is", "bucket", r.bucket, "key", r.key, "error", err)
		}
	}
	return known, nil
}

func (r *request) join(u *upload, named []namedPart) (record, error) {
	parts, err := r.chooseParts(u, named)
	if err != nil {
		return record{}, err
	}
	known, kept := record{ETag: joinETags(named), Upload: u.id}, metadataOf(u.xattrs, false)
	if known.Checksum, err = r.checkWhole(u, parts); err != nil {
		return record{}, err
	}
	ids := make([]fs.ID, len(parts))
	for index, p := range parts {
		ids[index], kept[partsXattr] = p.ID, binary.AppendUvarint(kept[partsXattr], uint64(p.Size))
	}
	if err := r.commit(); err != nil {
		return record{}, err
	}
	o, t, err := r.create(func(dir fs.ID, spec fs.Spec) (*fs.File, fs.Attr, error) { return r.files.Join(r.ctx, dir, spec, ids) })
	if err != nil {
		return record{}, ifGone(err, invalidPart.because("A part was replaced, or the upload was aborted, while it was being completed."))
	}
	defer o.release(r.ctx)
	o.record = known
	if err := r.seal(o, kept); err != nil {
		return record{}, err
	}
	return known, r.publish(o, t)
}

// chooseParts returns the stored parts that a client has named.
func (r *request) chooseParts(u *upload, named []namedPart) (chosen []part, _ error) {
	for index := 1; index < len(named); index++ {
		if named[index].PartNumber <= named[index-1].PartNumber {
			return nil, invalidPartOrder.because("The parts must be listed by rising number.")
		}
	}
	for p, err := range r.parts(u, 0) {
		if err != nil {
			return nil, err
		}
		if len(chosen) == len(named) {
			break
		}
		if wanted := named[len(chosen)]; wanted.PartNumber == p.number && wanted.describes(p) {
			chosen = append(chosen, p)
		}
	}
	if len(chosen) < len(named) {
		return nil, invalidPart.because("Part %d has not been uploaded, or has another ETag or checksum.", named[len(chosen)].PartNumber)
	}
	for _, p := range chosen[:len(chosen)-1] {
		if p.Size < minPartSize {
			return nil, entityTooSmall.because("Part %d has %d bytes, and all but the last need %d.", p.number, p.Size, minPartSize)
		}
	}
	return chosen, nil
}

func (n namedPart) etag() string { return strings.Trim(strings.TrimSpace(n.ETag), `"`) }

func (n namedPart) describes(p part) bool {
	for _, other := range n.Others {
		name, isChecksum := strings.CutPrefix(other.XMLName.Local, "Checksum")
		if isChecksum && other.Value != "" && p.Checksum != (checksum{algorithm(name), other.Value}) {
			return false
		}
	}
	return n.etag() == p.ETag
}

// joinETags returns S3's ETag of a multipart upload: the MD5 of the parts' MD5s, and their number.
func joinETags(named []namedPart) string {
	hash := md5.New()
	for _, n := range named {
		sum, _ := hex.DecodeString(n.etag())
		hash.Write(sum)
	}
	return fmt.Sprintf("%x-%d", hash.Sum(nil), len(named))
}

// checkWhole verifies what the request claims of the whole object, and returns its checksum.
func (r *request) checkWhole(u *upload, parts []part) (checksum, error) {
	var size int64
	for _, p := range parts {
		size += p.Size
	}
	if claimed := r.Header.Get("X-Amz-Mp-Object-Size"); claimed != "" && claimed != strconv.FormatInt(size, 10) {
		return checksum{}, invalidRequest.because("The parts have %d bytes, which is not what x-amz-mp-object-size says.", size)
	}
	claimed, err := r.claimedChecksum()
	if err != nil {
		return checksum{}, err
	}
	// An upload that named no checksum can still be given one now, if its parts came with theirs.
	extra, kind := cmp.Or(u.Algorithm, claimed.Algorithm), cmp.Or(u.ChecksumType, r.Header.Get("X-Amz-Checksum-Type"), claimed.kind())
	if extra == "" {
		return checksum{}, nil
	}
	whole, valid := joinChecksums(extra, kind, parts)
	if !valid || cmp.Or(claimed.Algorithm, extra) != extra || cmp.Or(r.Header.Get("X-Amz-Checksum-Type"), kind) != kind {
		return checksum{}, invalidRequest.because("The checksum is not of the algorithm and type that the upload and its parts have.")
	}
	if bare, _, _ := strings.Cut(whole.Value, "-"); claimed.Value != "" && claimed.Value != whole.Value && claimed.Value != bare {
		return checksum{}, badDigest.because("The parts together do not match the %s checksum. Nothing was stored.", extra)
	}
	return whole, nil
}

func joinChecksums(extra algorithm, kind string, parts []part) (_ checksum, valid bool) {
	hash, polynomial := algorithms[extra].start(), algorithms[extra].polynomial
	crc := make([]byte, hash.Size())
	for _, p := range parts {
		sum, err := base64.StdEncoding.DecodeString(p.Checksum.Value)
		if err != nil || p.Checksum.Algorithm != extra || len(sum) != hash.Size() {
			return checksum{}, false
		}
		if hash.Write(sum); polynomial != 0 {
			crc = joinCRCs(polynomial, crc, sum, p.Size)
		}
	}
	if kind == fullObject {
		return checksum{extra, base64.StdEncoding.EncodeToString(crc)}, polynomial != 0
	}
	return checksum{extra, fmt.Sprintf("%s-%d", base64.StdEncoding.EncodeToString(hash.Sum(nil)), len(parts))}, kind == composite
}
