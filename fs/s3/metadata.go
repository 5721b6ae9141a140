package s3

import (
	"cmp"
	"crypto/md5"
	"encoding/json"
	"fmt"
	"maps"
	"mime"
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"shoal/fs"
)

// What S3 says of an object is in extended attributes of its file or directory.
const (
	xattrPrefix = "user.s3."
	// metaPrefix is followed by a name of user metadata.
	metaPrefix = xattrPrefix + "meta."
	// recordXattr holds a record. On a directory it makes that an object.
	recordXattr = xattrPrefix + "record"
	// partsXattr holds the sizes of the parts that a file was joined from, as varints.
	partsXattr = xattrPrefix + "parts"
	// madeXattr marks a directory that a put made, and that may go when it is empty.
	madeXattr = xattrPrefix + "made"

	metaHeader = "x-amz-meta-"
	// maxMetadata bounds the names and values of user metadata together, and maxStoredHeader each other header.
	maxMetadata     = 2 << 10
	maxStoredHeader = 2 << 10
)

var (
	// storedHeaders are kept with an object, each under xattrPrefix and its name.
	storedHeaders = []string{"cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"}
	// contentMetadata is where rclone and s3cmd keep an object's hash and time. They would take a file that has
	// since been changed on a mount for unchanged, or for corrupt.
	contentMetadata = []string{"md5chksum", "mtime", "s3cmd-attrs"}

	etagForm = regexp.MustCompile(`^[0-9a-f]{32}(-[0-9]{1,5})?$`)
)

// record is what is known of an object's bytes. It holds only while the file has the same revision.
type record struct {
	Revision uint64   `json:"revision"`
	ETag     string   `json:"etag"`
	Checksum checksum `json:"checksum,omitzero"`
	// Upload is the id of the multipart upload that made the object.
	Upload string `json:"upload,omitempty"`
}

func encode(value any) []byte {
	encoded, err := json.Marshal(value)
	if err != nil {
		panic(err) // Only text and numbers are encoded.
	}
	return encoded
}

// recordOf returns the stored record if it holds. Otherwise it gives an ETag that changes with the bytes, in the
// form of a multipart upload's, so that clients do not take it for an MD5.
func recordOf(attr fs.Attr, stored []byte) (_ record, holds bool) {
	// Whoever may write the file can change the attribute.
	var known record
	if json.Unmarshal(stored, &known) == nil && known.Revision == attr.Revision && etagForm.MatchString(known.ETag) {
		if _, valid := algorithms[known.Checksum.Algorithm]; !valid || !httpguts.ValidHeaderFieldValue(known.Checksum.Value) {
			known.Checksum = checksum{}
		}
		return known, true
	}
	return record{ETag: fmt.Sprintf("%x-1", md5.Sum(fmt.Appendf(nil, "%d %d", attr.ID, attr.Revision)))}, false
}

func (rec record) quotedETag() string { return `"` + rec.ETag + `"` }

// metadata is the headers that are kept with an object, by the names of their extended attributes.
type metadata map[string][]byte

func (r *request) parseMetadata() (metadata, error) {
	kept, size := make(metadata), 0
	for name, values := range r.Header {
		name, value := strings.ToLower(name), strings.Join(values, ",")
		if name == "content-encoding" {
			value = strings.Join(slices.DeleteFunc(strings.Split(value, ","), func(coding string) bool {
				return strings.EqualFold(strings.TrimSpace(coding), chunkedEncoding)
			}), ",")
			value = strings.TrimSpace(value)
		}
		if own, found := strings.CutPrefix(name, metaHeader); found {
			// One from the query of a presigned URL has not been checked as a header.
			if !httpguts.ValidHeaderFieldName(own) || !httpguts.ValidHeaderFieldValue(value) {
				return nil, invalidArgument.because("The metadata %.80q cannot be a header.", own)
			}
			if size += len(own) + len(value); size > maxMetadata || len(metaPrefix+own) > fs.MaxXattrName {
				return nil, metadataTooLarge.because("Metadata has at most %d bytes in all, and %d in a name.", maxMetadata, fs.MaxXattrName-len(metaPrefix))
			}
			kept[metaPrefix+own] = append([]byte{}, value...)
		} else if slices.Contains(storedHeaders, name) && value != "" {
			if len(value) > maxStoredHeader {
				return nil, metadataTooLarge.because("%s has at most %d bytes.", name, maxStoredHeader)
			}
			kept[xattrPrefix+name] = []byte(value)
		}
	}
	return kept, nil
}

// metadataOf picks an object's metadata from its extended attributes, leaving out what cannot be a header.
func metadataOf(xattrs map[string][]byte, changed bool) metadata {
	kept, size := make(metadata), 0
	for _, xattr := range slices.Sorted(maps.Keys(xattrs)) {
		value := xattrs[xattr]
		if name := headerOf(xattr); name == "" || !httpguts.ValidHeaderFieldValue(string(value)) || len(value) > maxStoredHeader {
			continue
		}
		if own, found := strings.CutPrefix(xattr, metaPrefix); found {
			if size += len(own) + len(value); size > maxMetadata || changed && slices.Contains(contentMetadata, own) {
				continue
			}
		}
		kept[xattr] = append([]byte{}, value...)
	}
	return kept
}

// headerOf returns the header that an extended attribute stands for, if any.
func headerOf(xattr string) string {
	if own, found := strings.CutPrefix(xattr, metaPrefix); found && httpguts.ValidHeaderFieldName(own) {
		return metaHeader + own
	}
	if name, found := strings.CutPrefix(xattr, xattrPrefix); found && slices.Contains(storedHeaders, name) {
		// Package http looks for these in this spelling.
		return http.CanonicalHeaderKey(name)
	}
	return ""
}

func (r *request) setMetadata(kept metadata) {
	r.setHeader("Content-Type", cmp.Or(mime.TypeByExtension(path.Ext(r.key)), "application/octet-stream"))
	for xattr, value := range kept {
		r.setHeader(headerOf(xattr), string(value))
	}
	for _, name := range storedHeaders {
		if value := r.query.Get("response-" + name); value != "" && httpguts.ValidHeaderFieldValue(value) {
			r.writer.Header().Set(name, value)
		}
	}
}
