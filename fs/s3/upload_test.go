package s3

import (
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"shoal/cluster/object"
)

var firstPart, lastPart = noise(1, minPartSize+123), noise(2, 1000)

func (s *site) begin(key string, headers ...string) string {
	s.Helper()
	return s.do("POST", at(key)+"?uploads", "", headers...).text("UploadId")
}

func (s *site) putPart(key, id string, number int, data string, headers ...string) reply {
	return s.do("PUT", fmt.Sprintf("%s?partNumber=%d&uploadId=%s", at(key), number, id), data, headers...)
}

func named(number int, etag string) string {
	return fmt.Sprintf("<Part><PartNumber>%d</PartNumber><ETag>%s</ETag></Part>", number, etag)
}

func (s *site) complete(key, id, parts string, headers ...string) reply {
	return s.do("POST", at(key)+"?uploadId="+id, "<CompleteMultipartUpload>"+parts+"</CompleteMultipartUpload>", headers...)
}

func TestMultipartUpload(t *testing.T) {
	const key = "d/big"
	s := newSite(t)
	s.put("source", "xx"+lastPart).ok()
	id := s.begin(key, "Content-Type", "a/b", "X-Amz-Meta-Color", "red", "X-Amz-Checksum-Algorithm", "CRC64NVME")
	s.putPart(key, id, 2, "replaced").ok()
	first, unused := named(2, s.putPart(key, id, 2, firstPart).ok().etag()), named(5, s.putPart(key, id, 5, "unused").ok().etag())
	s.putPart(key, id, 10001, "").fails(invalidArgument)
	s.putPart("else", id, 1, "").fails(noSuchUpload)
	s.putPart(key, "../..", 1, "").fails(noSuchUpload)
	s.putPart(key, id, 3, "text", "Content-MD5", sumOf("MD5", "")).fails(badDigest)
	s.lists("delimiter=/", "source")

	s.store.Kill()
	s = serve(t, s.cluster)
	last := named(9, s.putPart(key, id, 9, "", copySource, "data/source", copySource+"-range", "bytes=2-1001").text("ETag"))
	s.putPart(key, id, 9, "", copySource, "data/source", copySource+"-range", "bytes=2-1002").fails(invalidArgument)
	s.equal(s.do("GET", at(key)+"?max-parts=2&uploadId="+id, "").texts("IsTruncated", "Part/PartNumber"), "true", "2", "5")
	s.equal(s.do("GET", at(key)+"?part-number-marker=5&uploadId="+id, "").texts("IsTruncated", "Part/Size"), "false", "1000")

	s.complete(key, id, "").fails(malformedXML)
	s.complete(key, id, last+first).fails(invalidPartOrder)
	s.complete(key, id, first+named(9, etagOf(""))).fails(invalidPart)
	s.complete(key, id, first+named(7, etagOf(lastPart))).fails(invalidPart)
	s.complete(key, id, strings.Replace(first, "</Part>", "<ChecksumCRC64NVME>AAAAAAAAAAA=</ChecksumCRC64NVME></Part>", 1)).fails(invalidPart)
	s.complete(key, id, first+unused+last).fails(entityTooSmall)
	s.complete(key, id, first+last, "X-Amz-Checksum-Crc64nvme", sumOf("CRC64NVME", firstPart)).fails(badDigest)
	s.complete(key, id, first+last, "X-Amz-Mp-Object-Size", "1").fails(invalidRequest)
	s.put(key, "old").ok()
	s.complete(key, id, first+last, "If-None-Match", "*").fails(preconditionFailed)
	s.get(key).holds("old")

	var written atomic.Int32
	s.store.SetHook(func(_ object.Name, steps []object.Step) error {
		if slices.ContainsFunc(steps, isWrite) {
			written.Add(1)
		}
		return nil
	})
	whole, one, two := firstPart+lastPart, md5.Sum([]byte(firstPart)), md5.Sum([]byte(lastPart))
	etag, sum := fmt.Sprintf(`"%x-2"`, md5.Sum(append(one[:], two[:]...))), sumOf("CRC64NVME", whole)
	var retries sync.WaitGroup
	for range 3 {
		retries.Go(func() {
			s.equal(s.complete(key, id, first+last, "X-Amz-Checksum-Crc64nvme", sum).texts("ETag", "ChecksumCRC64NVME"), etag, sum)
		})
	}
	if retries.Wait(); written.Load() != 0 {
		t.Errorf("completing wrote data %d times", written.Load())
	}
	s.complete(key, id, first).fails(noSuchUpload)
	s.get(key, "X-Amz-Checksum-Mode", "ENABLED").holds(whole).has("ETag", etag, "Content-Type", "a/b", "X-Amz-Meta-Color", "red", "X-Amz-Checksum-Crc64nvme", sum)
	s.do("GET", at(key)+"?partNumber=2", "").is(http.StatusPartialContent).holds(lastPart).has("X-Amz-Mp-Parts-Count", "2")
	s.do("GET", at(key)+"?partNumber=3", "").fails(invalidPartNumber)

	m := s.mount()
	s.equal(m.tree("."), "d", key, "source")
	m.overwrite(key, "new")
	if s.get(key).holds("new"+whole[3:]).etag() == etag {
		t.Error("a joined file kept its ETag through a change")
	}
	s.delete(key)
	s.eventually("the space has returned", func() bool { return s.storedBytes() == 1002 })
	s.expectSound(m)
}

func TestCompositeChecksum(t *testing.T) {
	s := newSite(t)
	s.do("POST", "/data/k?uploads", "", "X-Amz-Checksum-Algorithm", "SHA256", "X-Amz-Checksum-Type", fullObject).fails(invalidRequest)
	id := s.begin("k", "X-Amz-Checksum-Algorithm", "SHA256")
	s.putPart("k", id, 1, "", "X-Amz-Checksum-Crc32", "AAAAAA==").fails(invalidRequest)
	only := named(1, s.putPart("k", id, 1, "").etag())
	want := sumOf("SHA256", string(must(base64.StdEncoding.DecodeString(sumOf("SHA256", ""))))) + "-1"
	s.equal(s.complete("k", id, only, "X-Amz-Checksum-Sha256", want).texts("ChecksumSHA256", "ChecksumType"), want, composite)
	s.get("k").holds("")
}

func TestUploadsAreListedAndAborted(t *testing.T) {
	s := newSite(t)
	m := s.mount()
	keys := []string{"b", "a/x", "b", "a-b", "a/y"}
	var ids []string
	for _, key := range keys {
		ids = append(ids, s.begin(key))
		s.putPart(key, ids[len(ids)-1], 1, "part").ok()
	}
	m.mkdir(uploadsName + "/0000000000000001AAAAAAAAAAAAAAAA")
	for delimiter, want := range map[string][]string{"": {ids[3], ids[1], ids[4], ids[0], ids[2]}, "/": {ids[3], "a/", ids[0], ids[2]}} {
		var got []string
		for from, more := "", true; more; {
			page := s.do("GET", "/data?uploads&max-uploads=1&delimiter="+delimiter+from, "")
			got, more = append(got, page.texts("Upload/UploadId", "CommonPrefixes/Prefix")...), page.text("IsTruncated") == "true"
			from = "&key-marker=" + page.text("NextKeyMarker") + "&upload-id-marker=" + page.text("NextUploadIdMarker")
		}
		s.equal(got, want...)
	}
	s.equal(s.do("GET", "/data?uploads&prefix=a/", "").texts("Upload/Key"), "a/x", "a/y")

	var racers sync.WaitGroup
	for index, key := range keys {
		racers.Go(func() {
			for number := 2; number < 1000; number++ {
				if got := s.putPart(key, ids[index], number, "late"); got.status != http.StatusOK {
					got.fails(noSuchUpload)
					return
				}
			}
		})
		s.do("DELETE", at(key)+"?uploadId="+ids[index], "").is(http.StatusNoContent)
		s.do("DELETE", at(key)+"?uploadId="+ids[index], "").fails(noSuchUpload)
	}
	racers.Wait()
	s.equal(m.tree("."))
	s.eventually("the space has returned", func() bool { return s.storedBytes() == 0 })
}

func TestACompletionSurvivesItsGateway(t *testing.T) {
	killAt(t, func(s *site) (func(*site) reply, func(reply)) {
		id := s.begin("d/big")
		s.putPart("d/big", id, 1, "unused").ok()
		parts := named(2, s.putPart("d/big", id, 2, lastPart).etag())
		return func(victim *site) reply { return victim.complete("d/big", id, parts) }, func(reply) {
			if got := s.get("d/big"); got.status != http.StatusNotFound {
				got.holds(lastPart)
			}
			s.complete("d/big", id, parts).ok()
			s.equal(s.do("GET", "/data?uploads", "").texts("Upload/Key"))
			s.eventually("only the object takes space", func() bool { return s.storedBytes() == int64(len(lastPart)) })
			s.get("d/big").holds(lastPart)
			s.expectSound(s.mount())
		}
	})
}
