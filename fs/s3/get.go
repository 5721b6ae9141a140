package s3

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var rangeForm = regexp.MustCompile(`^bytes=([0-9]*)-([0-9]*)$`)

// getObject serves HeadObject too.
func (r *request) getObject() error {
	o, _, err := r.findObject(r.top, r.key, r.Method == http.MethodGet)
	if err != nil {
		return err
	}
	defer o.release(r.ctx)
	modified, err := r.checkConditions(o, "")
	if err != nil {
		return err
	}
	if !modified {
		r.setValidators(o)
		return r.sendStatus(http.StatusNotModified)
	}
	wanted, partial, err := r.chooseSpan(o)
	if err != nil {
		return err
	}
	if r.Method == http.MethodHead || wanted.length == 0 {
		return r.sendObjectHeaders(o, wanted, partial)
	}
	// The headers wait for the first bytes, so that a failure to read those is still a proper error.
	begun := false
	err = transfer(&objectReader{r, o.file, wanted}, func(data []byte, _ int64) error {
		if !begun {
			begun, _ = true, r.sendObjectHeaders(o, wanted, partial)
		}
		_, err := r.Write(data)
		return err
	})
	if err != nil && begun {
		if r.ctx.Err() == nil {
			r.logger.Warn("a download was cut short", "id", r.id, "bucket", r.bucket, "key", r.key, "error", err)
		}
		// The client then gets fewer bytes than Content-Length says.
		panic(http.ErrAbortHandler)
	}
	return err
}

// getTags says that an object has none, since none can be set. The aws CLI asks before it copies a large one.
func (r *request) getTags() error {
	if _, _, err := r.findObject(r.top, r.key, false); err != nil {
		return err
	}
	return r.reply(struct {
		XMLName struct{} `xml:"Tagging"`
		result
		TagSet struct{}
	}{})
}

func (r *request) setValidators(o *found) {
	r.setHeader("ETag", o.quotedETag())
	r.setHeader("Last-Modified", o.Modified.UTC().Format(http.TimeFormat))
}

func (r *request) sendObjectHeaders(o *found, wanted span, partial bool) error {
	r.setValidators(o)
	r.setMetadata(metadataOf(o.xattrs, o.changed))
	r.setHeader("Accept-Ranges", "bytes")
	r.setHeader("Content-Length", strconv.FormatInt(wanted.length, 10))
	if partial {
		r.setHeader("Content-Range", fmt.Sprintf("bytes %d-%d/%d", wanted.offset, wanted.offset+wanted.length-1, o.Size))
		return r.sendStatus(http.StatusPartialContent)
	}
	if strings.EqualFold(r.Header.Get("X-Amz-Checksum-Mode"), "ENABLED") && o.Checksum.Value != "" {
		r.setChecksum(o.Checksum)
		r.setHeader("x-amz-checksum-type", o.Checksum.kind())
	}
	return r.sendStatus(http.StatusOK)
}

// chooseSpan follows Range or partNumber. Like S3, it ignores a Range that is malformed or has several parts.
func (r *request) chooseSpan(o *found) (_ span, partial bool, _ error) {
	if r.query.Has("partNumber") {
		return r.choosePart(o)
	}
	first, last, valid := parseRange(r.Header.Get("Range"))
	if !valid || !r.rangeStillWanted(o) {
		return span{0, o.Size}, false, nil
	}
	switch {
	case first < 0:
		first, last = max(o.Size-last, 0), o.Size-1
	case last < 0 || last >= o.Size:
		last = o.Size - 1
	}
	if first >= o.Size {
		r.setHeader("Content-Range", fmt.Sprintf("bytes */%d", o.Size))
		return span{}, false, invalidRange.because("The range is outside the object, which has %d bytes.", o.Size)
	}
	return span{first, last - first + 1}, true, nil
}

// parseRange gives -1 for an end that is left out.
func parseRange(header string) (first, last int64, valid bool) {
	ends := rangeForm.FindStringSubmatch(header)
	if ends == nil {
		return 0, 0, false
	}
	number := func(digits string) int64 {
		value, err := strconv.ParseInt(digits, 10, 64)
		if digits == "" {
			return -1
		} else if err != nil {
			return math.MaxInt64
		}
		return value
	}
	first, last = number(ends[1]), number(ends[2])
	return first, last, max(first, last) >= 0 && (last < 0 || first <= last)
}

func (r *request) rangeStillWanted(o *found) bool {
	if at, dated := r.timeHeader("If-Range"); dated {
		return o.Modified.Truncate(time.Second).Equal(at)
	}
	tag, given := r.tagsHeader("If-Range")
	return !given || o.matches(tag, false)
}

func (r *request) choosePart(o *found) (_ span, partial bool, _ error) {
	number, err := r.partNumber()
	if err != nil {
		return span{}, false, err
	}
	if r.Header.Get("Range") != "" {
		return span{}, false, invalidRequest.because("A request may have a Range or a partNumber, not both.")
	}
	parts := o.parts()
	if number > len(parts) {
		return span{}, false, invalidPartNumber.because("The object has %d parts.", len(parts))
	}
	if strings.Contains(o.ETag, "-") {
		r.setHeader("x-amz-mp-parts-count", strconv.Itoa(len(parts)))
	}
	if parts[number-1].length == 0 && o.Size > 0 {
		return span{}, false, invalidPartNumber.because("The part is empty.")
	}
	return parts[number-1], o.Size > 0, nil
}

// parts returns where the parts of a multipart upload lie. Any other object is one part.
func (o *found) parts() (parts []span) {
	var end int64
	for encoded := o.xattrs[partsXattr]; len(encoded) > 0 && !o.changed; {
		size, used := binary.Uvarint(encoded)
		if used <= 0 || size > maxPutSize {
			break
		}
		parts, end, encoded = append(parts, span{end, int64(size)}), end+int64(size), encoded[used:]
	}
	if end != o.Size || parts == nil {
		return []span{{0, o.Size}}
	}
	return parts
}
