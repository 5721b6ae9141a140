package s3

import (
	"cmp"
	"io"
	"net/url"
	"strings"
)

type copyResult struct {
	result
	ETag, LastModified string
	Checksum           *element
}

func resultOfCopy(o *found) copyResult {
	return copyResult{ETag: o.quotedETag(), LastModified: timestamp(o.Modified), Checksum: o.Checksum.element()}
}

// openSource opens the object that a copy names, if its conditions hold. It also says whether that is the request's own.
func (r *request) openSource() (_ *found, same bool, _ error) {
	escaped, query, _ := strings.Cut(r.Header.Get(copySource), "?")
	path, err := url.PathUnescape(escaped)
	bucket, key, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
	version, versioned := strings.CutPrefix(query, "versionId=")
	if err != nil || bucket == "" || key == "" || query != "" && !versioned {
		return nil, false, invalidArgument.because("%s must be BUCKET/KEY, encoded as in a URL.", copySource)
	}
	if r.ContentLength != 0 {
		return nil, false, invalidRequest.because("A copy has no body.")
	}
	top, err := r.findBucket(bucket)
	if err := cmp.Or(err, checkKey(key), checkVersion(version)); err != nil {
		return nil, false, err
	}
	source, _, err := r.findObject(top, key, true)
	if err != nil {
		return nil, false, err
	}
	if modified, _ := r.checkConditions(source, copySource+"-"); !modified {
		source.release(r.ctx)
		return nil, false, errCondition
	}
	return source, top == r.top && key == r.key, nil
}

func (r *request) contentOf(source *found, wanted span, extra algorithm) (content, error) {
	if wanted.length > maxPutSize {
		return content{}, invalidRequest.because("One call copies at most %d bytes. A larger object needs a multipart upload.", int64(maxPutSize))
	}
	computed := newDigests(extra)
	return content{io.TeeReader(&objectReader{r, source.file, wanted}, computed), computed}, nil
}

func (r *request) copyObject() error {
	source, same, err := r.openSource()
	if err != nil {
		return err
	}
	defer source.release(r.ctx)
	extra, err := parseAlgorithm(r.Header.Get("X-Amz-Checksum-Algorithm"))
	if err != nil {
		return err
	}
	kept := metadataOf(source.xattrs, source.changed)
	switch directive := cmp.Or(r.Header.Get("X-Amz-Metadata-Directive"), "COPY"); {
	case directive == "REPLACE":
		kept, err = r.parseMetadata()
	case directive != "COPY":
		err = invalidArgument.because("x-amz-metadata-directive must be COPY or REPLACE.")
	case same && extra == "":
		err = invalidRequest.because("Copying an object onto itself changes nothing unless its metadata is replaced.")
	}
	if err != nil {
		return err
	}
	bytes, err := r.contentOf(source, span{0, source.Size}, cmp.Or(extra, source.Checksum.Algorithm))
	if err != nil {
		return err
	}
	return r.replySlowly(func() (any, error) {
		stored, err := r.store(bytes, kept)
		if err != nil {
			return nil, err
		}
		return struct {
			XMLName struct{} `xml:"CopyObjectResult"`
			copyResult
		}{copyResult: resultOfCopy(stored)}, nil
	})
}

func (r *request) copyPart() error {
	u, number, err := r.findPart()
	if err != nil {
		return err
	}
	source, _, err := r.openSource()
	if err != nil {
		return err
	}
	defer source.release(r.ctx)
	wanted := span{0, source.Size}
	if header := r.Header.Get(copySource + "-range"); header != "" {
		first, last, valid := parseRange(header)
		if !valid || min(first, last) < 0 || last >= source.Size {
			return invalidArgument.because("%s-range must be bytes=FIRST-LAST, within the source's %d bytes.", copySource, source.Size)
		}
		wanted = span{first, last - first + 1}
	}
	bytes, err := r.contentOf(source, wanted, u.Algorithm)
	if err != nil {
		return err
	}
	return r.replySlowly(func() (any, error) {
		stored, err := r.storePart(u, number, bytes)
		if err != nil {
			return nil, err
		}
		return struct {
			XMLName struct{} `xml:"CopyPartResult"`
			copyResult
		}{copyResult: resultOfCopy(stored)}, nil
	})
}
