package s3

import (
	"bufio"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"strconv"
	"strings"
)

// maxTrailerLines is room for a checksum, its signature, and the blank lines that clients put around them.
const maxTrailerLines = 8

var (
	errChunkFraming   = incompleteBody.because("The body is not in aws-chunked form. Nothing was stored.")
	errChunkSignature = signatureMismatch.because("The signature of a chunk or of the trailer does not match. Nothing was stored.")
	emptyHash         = hexHash("")
)

// chunkReader takes the aws-chunked framing off a body:
//
//	SIZE[;chunk-signature=SIGNATURE] CRLF DATA CRLF      for each chunk
//	0[;chunk-signature=SIGNATURE] CRLF
//	[NAME:VALUE CRLF [x-amz-trailer-signature:SIGNATURE CRLF]] CRLF
//
// Each signature covers the one before. A chunk is passed on before it is checked, so its size does not matter.
type chunkReader struct {
	source    *bufio.Reader
	signature *signature
	// data hashes the current chunk, and is nil if chunks are not signed.
	data              hash.Hash
	previous, claimed string
	left              uint64
	trailers          map[string]string
	err               error
}

func newChunkReader(source io.Reader, s *signature) *chunkReader {
	c := &chunkReader{source: bufio.NewReader(source), signature: s, previous: s.value, trailers: make(map[string]string)}
	if s.payload != plainChunksTrailer {
		c.data = sha256.New()
	}
	return c
}

func (c *chunkReader) Read(data []byte) (count int, _ error) {
	if c.err == nil && c.left == 0 {
		c.err = c.beginChunk()
	}
	if c.err != nil {
		return 0, c.err
	}
	count, c.err = c.source.Read(data[:min(uint64(len(data)), c.left)])
	if c.left -= uint64(count); c.data != nil {
		c.data.Write(data[:count])
	}
	if c.err = unlessEnd(c.err); c.err == nil && c.left == 0 {
		c.err = c.endChunk()
	}
	return count, c.err
}

// unlessEnd is for the places at which a body may not end.
func unlessEnd(err error) error {
	if errors.Is(err, io.EOF) {
		return errShortBody
	}
	return err
}

func (c *chunkReader) readLine() (string, error) {
	line, err := c.source.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		err = errChunkFraming
	}
	return strings.TrimRight(string(line), "\r\n"), err
}

func (c *chunkReader) beginChunk() error {
	line, err := c.readLine()
	if err != nil {
		return unlessEnd(err)
	}
	var size string
	size, c.claimed, _ = strings.Cut(line, ";chunk-signature=")
	if c.left, err = strconv.ParseUint(size, 16, 63); err != nil {
		return errChunkFraming
	}
	if c.left > 0 {
		return nil
	}
	if err := c.checkChunk(); err != nil {
		return err
	}
	return c.readTrailers()
}

func (c *chunkReader) endChunk() error {
	switch line, err := c.readLine(); {
	case err != nil:
		return unlessEnd(err)
	case line != "":
		return errChunkFraming
	}
	return c.checkChunk()
}

func (c *chunkReader) checkChunk() error {
	if c.data == nil {
		return nil
	}
	if !c.signature.vouches(c.claimed, signingAlgorithm+"-PAYLOAD", c.previous, emptyHash, hex.EncodeToString(c.data.Sum(nil))) {
		return errChunkSignature
	}
	c.previous = c.claimed
	c.data.Reset()
	return nil
}

// readTrailers reads to the end of the body, and returns io.EOF if all is well.
func (c *chunkReader) readTrailers() error {
	var signed, claimed string
	for range maxTrailerLines {
		line, err := c.readLine()
		name, value, _ := strings.Cut(line, ":")
		if name, value = strings.ToLower(name), strings.TrimSpace(value); name == "x-amz-trailer-signature" {
			claimed = value
		} else if line != "" {
			c.trailers[name], signed = value, signed+name+":"+value+"\n"
		}
		if errors.Is(err, io.EOF) && c.data != nil && signed != "" &&
			!c.signature.vouches(claimed, signingAlgorithm+"-TRAILER", c.previous, hexHash(signed)) {
			return errChunkSignature
		}
		if err != nil {
			return err
		}
	}
	return malformedTrailer.because("The body goes on after its last chunk. Nothing was stored.")
}
