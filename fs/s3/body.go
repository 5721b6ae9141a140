package s3

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"strconv"
	"strings"
)

// The ways in which a body can be sent in chunks.
const (
	signedChunks        = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
	signedChunksTrailer = signedChunks + "-TRAILER"
	plainChunksTrailer  = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
	chunkedEncoding     = "aws-chunked"
)

// body is a request's payload without its framing. It gives io.EOF only if all that the client claimed of it
// holds, so nothing may be made of its bytes before then.
type body struct {
	*digests
	source io.Reader
	// chunks is the source too, or nil.
	chunks *chunkReader
	// left is how many bytes are still to come or, if the length is not known, may.
	left        int64
	lengthKnown bool

	claimed             claimedChecksum
	wantMD5, wantSHA256 []byte
	sha256              hash.Hash
}

func (r *request) openBody(claimed claimedChecksum, limit int64) (*body, error) {
	b := &body{digests: newDigests(claimed.Algorithm), source: r, left: r.ContentLength, claimed: claimed}
	if err := r.chooseFraming(b); err != nil {
		return nil, err
	}
	if values := r.Header.Values("Content-Md5"); values != nil {
		var err error
		if b.wantMD5, err = base64.StdEncoding.DecodeString(values[0]); err != nil || len(b.wantMD5) != md5.Size {
			return nil, invalidDigest.because("Content-MD5 must be 16 bytes in base64.")
		}
	}
	if b.left > limit {
		return nil, tooLarge(limit)
	}
	if b.lengthKnown = b.left >= 0; !b.lengthKnown {
		b.left = limit
	}
	return b, nil
}

func tooLarge(limit int64) error {
	return entityTooLarge.because("This call takes at most %d bytes. A larger object needs a multipart upload.", limit)
}

func (r *request) chooseFraming(b *body) (err error) {
	switch payload := r.signature.payload; {
	case payload == signedChunks || payload == signedChunksTrailer || payload == plainChunksTrailer:
		b.chunks = newChunkReader(r, &r.signature)
		b.source, b.left = b.chunks, -1
		if text := r.Header.Get("X-Amz-Decoded-Content-Length"); text != "" {
			if b.left, err = strconv.ParseInt(text, 10, 64); err != nil || b.left < 0 {
				return missingLength.because("x-amz-decoded-content-length must be a number of bytes.")
			}
		}
		return nil
	case strings.HasPrefix(payload, "STREAMING-"):
		return unsupported("The payload " + payload)
	case b.claimed.inTrailer || r.Header.Get("X-Amz-Decoded-Content-Length") != "":
		// The framing would be stored as if it were data.
		return invalidRequest.because("A body in chunks needs a STREAMING- value in x-amz-content-sha256.")
	case payload != unsignedPayload:
		if b.wantSHA256, err = hex.DecodeString(payload); err != nil || len(b.wantSHA256) != sha256.Size {
			return invalidArgument.because("x-amz-content-sha256 must be a SHA-256 in hexadecimal, %s or a STREAMING- value.", unsignedPayload)
		}
		b.sha256 = sha256.New()
	}
	return nil
}

func (b *body) Read(data []byte) (int, error) {
	count, err := b.source.Read(data)
	if b.left -= int64(count); b.left < 0 && b.lengthKnown {
		return 0, incompleteBody.because("The body is longer than the request says. Nothing was stored.")
	} else if b.left < 0 {
		return 0, entityTooLarge.because("The body is too large for this call. Nothing was stored.")
	}
	if _, _ = b.Write(data[:count]); b.sha256 != nil {
		b.sha256.Write(data[:count])
	}
	if errors.Is(err, io.EOF) {
		err = b.verify()
	}
	return count, err
}

func (b *body) verify() error {
	claimed := b.claimed.Value
	if b.chunks != nil {
		expected := 0
		if b.claimed.inTrailer {
			claimed, expected = b.chunks.trailers[b.algorithm.header()], 1
		}
		if len(b.chunks.trailers) != expected || b.claimed.inTrailer && claimed == "" {
			return malformedTrailer.because("The trailer is not the one that x-amz-trailer announces. Nothing was stored.")
		}
	}
	switch {
	case b.lengthKnown && b.left > 0:
		return errShortBody
	case b.sha256 != nil && !bytes.Equal(b.sha256.Sum(nil), b.wantSHA256):
		return contentMismatch.because("The body does not match x-amz-content-sha256. Nothing was stored.")
	case b.wantMD5 != nil && !bytes.Equal(b.md5.Sum(nil), b.wantMD5):
		return badDigest.because("The body does not match Content-MD5. Nothing was stored.")
	case claimed != "" && claimed != b.checksum().Value:
		return badDigest.because("The body does not match its %s checksum. Nothing was stored.", b.algorithm)
	}
	return io.EOF
}
