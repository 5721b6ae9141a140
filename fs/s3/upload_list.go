package s3

import (
	"cmp"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"

	"shoal/fs"
)

// creationTime is far longer than it takes to create an upload. A creation that is overtaken starts again.
const creationTime = time.Minute

// part is a stored part of an upload.
type part struct {
	fs.Attr
	record
	number int
}

// parts goes through the parts of an upload that come after a number.
func (r *request) parts(u *upload, after int) iter.Seq2[part, error] {
	return func(yield func(part, error) bool) {
		for entry, err := range r.entries(u.dir, partName(after+1), recordXattr) {
			number, _ := strconv.Atoi(entry.Name)
			known, holds := recordOf(entry.Attr, entry.Xattr)
			if (err != nil || holds && isFile(entry.Attr)) && !yield(part{entry.Attr, known, number}, ifGone(err, errNoUpload)) {
				return
			}
		}
	}
}

func (r *request) listParts() error {
	type listedPart struct {
		PartNumber         int
		LastModified, ETag string
		Size               int64
		Checksum           *element
	}
	var reply struct {
		XMLName struct{} `xml:"ListPartsResult"`
		result
		Bucket, Key                                      exact
		UploadID                                         string `xml:"UploadId"`
		Initiator, Owner                                 *owner
		StorageClass                                     string
		ChecksumAlgorithm                                algorithm `xml:",omitempty"`
		ChecksumType                                     string    `xml:",omitempty"`
		PartNumberMarker, NextPartNumberMarker, MaxParts int
		IsTruncated                                      bool
		Part                                             []listedPart
	}
	u, err := r.findUpload()
	if err == nil {
		reply.MaxParts, err = r.count("max-parts", maxListed)
	}
	if err == nil && r.query.Get("part-number-marker") != "" {
		reply.PartNumberMarker, err = r.count("part-number-marker", maxParts)
	}
	if err != nil {
		return err
	}
	reply.Bucket, reply.Key, reply.UploadID, reply.StorageClass = exact(r.bucket), exact(r.key), u.id, "STANDARD"
	reply.Initiator, reply.Owner, reply.ChecksumAlgorithm, reply.ChecksumType = everyOwner, everyOwner, u.Algorithm, u.ChecksumType
	for p, err := range r.parts(u, reply.PartNumberMarker) {
		if err != nil {
			return err
		}
		if len(reply.Part) == reply.MaxParts {
			reply.IsTruncated = reply.MaxParts > 0
			break
		}
		reply.Part = append(reply.Part, listedPart{p.number, timestamp(p.Modified), p.quotedETag(), p.Size, p.Checksum.element()})
		reply.NextPartNumberMarker = p.number
	}
	return r.reply(reply)
}

// uploadsUnder returns the uploads whose keys have a prefix, by key and then by age. It removes the empty
// directories of those that a killed gateway had only begun to create.
func (r *request) uploadsUnder(prefix string) (uploads []*upload, _ error) {
	t, err := r.follow(r.top, []string{uploadsName})
	if err != nil || !t.whole() {
		return nil, err
	}
	for entry, err := range r.entries(t.last().ID, "", uploadXattr) {
		if err != nil {
			return nil, ifGone(err, nil)
		}
		u, valid := parseUpload(entry.Name, entry.Xattr)
		if valid && strings.HasPrefix(u.Key, prefix) {
			uploads = append(uploads, u)
		} else if entry.Xattr == nil && uploadID.MatchString(u.id) && time.Since(u.began()) > creationTime {
			_ = r.files.RmdirIf(r.firm, t.last().ID, u.id, func(dir fs.ID) (bool, error) {
				xattrs, err := r.files.Xattrs(r.firm, dir)
				return err == nil && len(xattrs) == 0, err
			})
		}
	}
	slices.SortStableFunc(uploads, func(a, b *upload) int { return cmp.Compare(a.Key, b.Key) })
	return uploads, nil
}

func (r *request) listUploads() error {
	type listedUpload struct {
		Key                     exact
		UploadID                string `xml:"UploadId"`
		Initiator, Owner        *owner
		StorageClass, Initiated string
	}
	var reply struct {
		XMLName struct{} `xml:"ListMultipartUploadsResult"`
		result
		Bucket, Prefix, KeyMarker, NextKeyMarker exact
		IDMarker                                 string `xml:"UploadIdMarker"`
		NextIDMarker                             string `xml:"NextUploadIdMarker"`
		Delimiter                                exact  `xml:",omitempty"`
		EncodingType                             string `xml:",omitempty"`
		MaxUploads                               int
		IsTruncated                              bool
		Upload                                   []listedUpload
		CommonPrefixes                           []commonPrefix
	}
	options, err := r.parseListOptions("max-uploads")
	if err != nil {
		return err
	}
	uploads, err := r.uploadsUnder(options.prefix)
	if err != nil {
		return err
	}
	lastKey, lastID := r.query.Get("key-marker"), r.query.Get("upload-id-marker")
	reply.Bucket, reply.Prefix, reply.Delimiter = exact(r.bucket), options.spell(options.prefix), options.spell(options.delimiter)
	reply.KeyMarker, reply.IDMarker, reply.EncodingType, reply.MaxUploads = options.spell(lastKey), lastID, options.encoding, options.limit
	for _, u := range uploads {
		key, id := u.Key, u.id
		common, grouped := options.group(key)
		if grouped {
			key, id = common, ""
		}
		if key < lastKey || key == lastKey && (lastID == "" || id <= lastID) {
			continue
		}
		if len(reply.Upload)+len(reply.CommonPrefixes) == options.limit {
			reply.IsTruncated = options.limit > 0
			break
		}
		if lastKey, lastID = key, id; grouped {
			reply.CommonPrefixes = append(reply.CommonPrefixes, commonPrefix{options.spell(key)})
		} else {
			reply.Upload = append(reply.Upload, listedUpload{options.spell(key), id, everyOwner, everyOwner, "STANDARD", timestamp(u.began())})
		}
		reply.NextKeyMarker, reply.NextIDMarker = options.spell(key), id
	}
	return r.reply(reply)
}
