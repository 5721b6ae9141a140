package s3

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
)

func sumOf(a algorithm, data string) string {
	computed := newDigests(a)
	must(io.WriteString(computed, data))
	return computed.checksum().Value
}

func TestChecksums(t *testing.T) {
	// These are the check values of the catalogue of CRCs.
	for a, want := range map[algorithm]string{"CRC32": "cbf43926", "CRC32C": "e3069283", "CRC64NVME": "ae8b14860a799888"} {
		raw := func(data string) []byte { return must(base64.StdEncoding.DecodeString(sumOf(a, data))) }
		if got := fmt.Sprintf("%x", raw("123456789")); got != want {
			t.Errorf("%s gives %s, want %s", a, got, want)
		}
		data := noise(1, 70_000)
		for _, cut := range []int{0, 1, 4096, 69_999, 70_000} {
			if !bytes.Equal(joinCRCs(algorithms[a].polynomial, raw(data[:cut]), raw(data[cut:]), int64(len(data)-cut)), raw(data)) {
				t.Errorf("%s cannot be joined at %d", a, cut)
			}
		}
	}
}

// chunked returns a signed put, and the body that goes with it.
func (s *site) chunked(key, data, payload string, a algorithm, sum string, length int) (*http.Request, []byte) {
	r := s.draft("PUT", at(key), "", "X-Amz-Content-Sha256", payload, "Content-Encoding", "aws-chunked, gzip", "X-Amz-Decoded-Content-Length", strconv.Itoa(length))
	if payload != signedChunks {
		r.Header.Set("X-Amz-Trailer", a.header())
	}
	signed := s.sign(r)
	var body []byte
	previous := signed.value
	for _, chunk := range append(slices.Collect(slices.Chunk([]byte(data), 100_000)), nil) {
		if body = fmt.Appendf(body, "%x", len(chunk)); payload != plainChunksTrailer {
			previous = signed.of(signingAlgorithm+"-PAYLOAD", previous, emptyHash, hexHash(string(chunk)))
			body = fmt.Appendf(body, ";chunk-signature=%s", previous)
		}
		if body = append(body, "\r\n"...); chunk != nil {
			body = fmt.Appendf(body, "%s\r\n", chunk)
		}
	}
	if payload != signedChunks {
		body = fmt.Appendf(body, "%s:%s\r\n", a.header(), sum)
	}
	if payload == signedChunksTrailer {
		body = fmt.Appendf(body, "x-amz-trailer-signature:%s\r\n", signed.of(signingAlgorithm+"-TRAILER", previous, hexHash(a.header()+":"+sum+"\n")))
	}
	return r, append(body, "\r\n"...)
}

func TestABodyIsStoredWholeOrNotAtAll(t *testing.T) {
	s := newSite(t)
	data := noise(1, transferSize+100_000)
	for _, payload := range []string{signedChunks, signedChunksTrailer, plainChunksTrailer} {
		for a, data := range map[algorithm]string{"CRC32": data, "CRC64NVME": data[:transferSize], "SHA256": ""} {
			s.send(withBody(s.chunked("kept", data, payload, a, sumOf(a, data), len(data)))).ok()
			got := s.get("kept", "X-Amz-Checksum-Mode", "ENABLED").holds(data).has("Content-Encoding", "gzip")
			if payload != signedChunks {
				got.has(a.header(), sumOf(a, data))
			}
		}
	}
	s.put("kept", "old").ok()

	sum := sumOf("CRC32", data)
	for _, key := range []string{"kept", "new/dir/key"} {
		spoil := func(payload string, change func([]byte) []byte) reply {
			r, body := s.chunked(key, data, payload, "CRC32", sum, len(data))
			return s.send(withBody(r, change(body)))
		}
		flip := func(body []byte) []byte { body[1000] ^= 1; return body }
		replace := func(old, with string) func([]byte) []byte {
			return func(body []byte) []byte { return bytes.Replace(body, []byte(old), []byte(with), 1) }
		}
		spoil(plainChunksTrailer, flip).fails(badDigest)
		spoil(signedChunks, flip).fails(signatureMismatch)
		spoil(signedChunksTrailer, replace(sum, "AAAAAA==")).fails(signatureMismatch)
		spoil(signedChunksTrailer, replace("x-amz-checksum-crc32:"+sum, "")).fails(malformedTrailer)
		spoil(plainChunksTrailer, replace("x-amz-checksum-crc32:", "x-amz-checksum-sha1:")).fails(malformedTrailer)
		spoil(plainChunksTrailer, replace("186a0", "-1")).fails(incompleteBody)
		spoil(signedChunks, func(body []byte) []byte { return body[:bytes.LastIndex(body, []byte("0;chunk"))] }).fails(incompleteBody)
		s.send(withBody(s.chunked(key, data, plainChunksTrailer, "CRC32", sum, len(data)+1))).fails(incompleteBody)
		s.send(withBody(s.chunked(key, data, plainChunksTrailer, "CRC32", sum, len(data)-1))).fails(incompleteBody)
		s.send(withBody(s.chunked(key, data, plainChunksTrailer, "CRC32", sum, maxPutSize+1))).fails(entityTooLarge)
		for a := range algorithms {
			s.put(key, "new", a.header(), sumOf(a, "else")).fails(badDigest)
		}
		s.put(key, "new", "Content-MD5", sumOf("MD5", "else")).fails(badDigest)
		s.put(key, "new", "Content-MD5", "short").fails(invalidDigest)
		s.put(key, "new", "X-Amz-Checksum-Xxhash3", "AAAAAAAAAAA=").fails(notImplemented)
		s.put(key, "new", "X-Amz-Checksum-Crc32", sumOf("CRC32", "new"), "X-Amz-Checksum-Sha1", "wrong").fails(invalidRequest)
		s.put(key, "3\r\nnew\r\n0\r\n\r\n", "X-Amz-Decoded-Content-Length", "3").fails(invalidRequest)

		cut := s.draft("PUT", at(key), data, "X-Amz-Content-Sha256", unsignedPayload)
		s.sign(cut)
		var wire bytes.Buffer
		check(cut.Write(&wire))
		connection := must(net.Dial("tcp", s.addr)).(*net.TCPConn)
		must(connection.Write(wire.Bytes()[:wire.Len()-1]))
		check(connection.CloseWrite())
		if response := must(http.ReadResponse(bufio.NewReader(connection), cut)); response.StatusCode != http.StatusBadRequest {
			t.Errorf("a short body gave %s", response.Status)
		}
		check(connection.Close())
	}
	s.get("kept").holds("old")
	s.equal(s.mount().tree("."), "kept")
	s.eventually("only the kept object takes space", func() bool { return s.storedBytes() == 3 })
}

func FuzzChunks(f *testing.F) {
	f.Add("3\r\nabc\r\n0\r\nx-amz-checksum-crc32:NSRBwg==\r\n\r\n")
	f.Add("7fffffffffffffff;chunk-signature=\r\nabc")
	f.Add(strings.Repeat("0", 5000))
	f.Fuzz(func(t *testing.T, body string) {
		data, err := io.ReadAll(newChunkReader(strings.NewReader(body), &signature{payload: plainChunksTrailer}))
		if refused, _ := errors.AsType[refusal](err); err != nil && refused.status != http.StatusBadRequest || len(data) > len(body) {
			t.Errorf("got %d bytes and %v", len(data), err)
		}
	})
}
