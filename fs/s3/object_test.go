package s3

import (
	"crypto/md5"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"shoal/fs"
)

func etagOf(data string) string { return fmt.Sprintf(`"%x"`, md5.Sum([]byte(data))) }

func TestOddKeysAreKeptExactly(t *testing.T) {
	s := newSite(t)
	keys := []string{"100%", "%2F", "a+b", "a b", "wow!", "why?versionId=1", "#1", "é/é", `<&>"'\`, " pad ", "line\r\n\ttab", "...", "a;b=c", "d/.snap", strings.Repeat("n", 255)}
	for _, key := range keys {
		s.put(key, key).ok().has("ETag", etagOf(key))
		s.do("PUT", "/other/"+escapePath(key), "", copySource, escapePath("data/"+key)).ok()
		s.do("GET", "/other/"+escapePath(key), "").holds(key)
	}
	slices.Sort(keys)
	s.lists("", keys...)
	var decoded []string
	for _, key := range s.do("GET", "/other?encoding-type=url", "").texts("Contents/Key") {
		decoded = append(decoded, must(url.QueryUnescape(key)))
	}
	s.equal(decoded, keys...)
	s.put("\x01", "").ok()
	if body := s.do("GET", "/data?max-keys=1", "").body; !strings.Contains(body, "<Key>&#x1;</Key>") {
		t.Errorf("a control character is listed as another: %s", body)
	}
}

func TestKeysThatCannotBePaths(t *testing.T) {
	s := newSite(t)
	m := s.mount()
	s.do("PUT", "/other/secret", "text").ok()
	s.put("a/b", "inner").ok()
	m.make("link", fs.Spec{Mode: syscall.S_IFLNK | 0o777, Target: "../other"})
	m.make("pipe", fs.Spec{Mode: syscall.S_IFIFO | 0o644})
	m.mkdir("empty")
	m.create("latin\xe9", "text")
	before := m.tree(".")

	for key, want := range map[string]kind{
		"../other/secret": invalidArgument, "a/../a/b": invalidArgument, "./a": invalidArgument, "/a": invalidArgument, "a//b": invalidArgument,
		"a//": invalidArgument, "nul\x00": invalidArgument, "latin\xe9": invalidArgument, ".snap/x": invalidArgument, uploadsName + "/x": invalidArgument,
		strings.Repeat("n", 256): keyTooLong, strings.Repeat("n/", 512) + "n": keyTooLong,
	} {
		for _, method := range []string{"PUT", "GET", "DELETE"} {
			s.do(method, at(key), "").fails(want)
		}
		s.lists("encoding-type=url&prefix=" + escape(strings.ToValidUTF8(key, "?")+"/"))
	}
	for _, key := range []string{"a", "a/b/c", "a/b/", "link", "link/secret", "link/", "pipe", "empty"} {
		s.put(key, "").fails(invalidRequest)
		s.get(key).fails(noSuchKey)
		s.put("copy", "", copySource, "data/"+key).fails(noSuchKey)
		s.delete(key).is(http.StatusNoContent)
	}
	s.do("POST", "/data/a?uploads", "").fails(invalidRequest)
	s.lists("", "a/b")
	s.lists("prefix=link/")
	s.lists("delimiter=/", "a/")
	s.equal(m.tree("."), before...)
}

func TestDirectoriesComeAndGo(t *testing.T) {
	s := newSite(t)
	m := s.mount()
	m.make("home", fs.Spec{Mode: syscall.S_IFDIR | 0o750, UID: 7, GID: 8})
	s.put("home/a/b/c", "text").ok()
	owners := func(name string) string {
		attr := m.find(name)
		return fmt.Sprintf("%o %d:%d", attr.Mode&0o7777, attr.UID, attr.GID)
	}
	s.equal([]string{owners("home/a/b"), owners("home/a/b/c")}, "750 7:8", "640 7:8")
	must(m.SetAttr(background, m.find("home/a/b/c").ID, fs.Change{Mode: new(uint32(0o4700)), UID: new(uint32(9))}))
	s.put("home/a/b/c", "again").ok()
	s.equal([]string{owners("home/a/b/c")}, "700 9:8")

	s.get("home/a/").fails(noSuchKey)
	s.put("home/a/", "data").fails(invalidArgument)
	s.put("home/a/", "", "X-Amz-Meta-Old", "1").ok()
	s.put("home/a/", "", "X-Amz-Meta-New", "2").ok()
	s.get("home/a/").holds("").has("ETag", etagOf(""), "X-Amz-Meta-Old", "", "X-Amz-Meta-New", "2")
	s.do("PUT", "/other/folder/", "", copySource, "data/home/a/").ok()
	s.lists("", "home/a/", "home/a/b/c")
	s.delete("home/a/b/c").is(http.StatusNoContent)
	s.equal(m.tree("."), "home", "home/a")
	s.lists("prefix=home/a/&delimiter=/", "home/a/")
	s.put("home/a", "").fails(invalidRequest)
	s.delete("home/a/").is(http.StatusNoContent)
	s.equal(m.tree("."), "home")
	s.lists("delimiter=/")
}

// Each worker's deletes prune the directories that the others are putting into.
func TestPutsRaceWithPruning(t *testing.T) {
	s := newSite(t)
	var workers sync.WaitGroup
	for index, key := range []string{"a/b/one", "a/b/two", "a/b/", "a/c/"} {
		gateway := s
		if index%2 == 1 {
			gateway = serve(t, s.cluster)
		}
		workers.Go(func() {
			for range 40 {
				gateway.put(key, "").ok()
				gateway.get(key).ok()
				gateway.delete(key).is(http.StatusNoContent)
				gateway.get(key).fails(noSuchKey)
			}
		})
	}
	workers.Wait()
	m := s.mount()
	s.equal(m.tree("."))
	s.expectSound(m)
}

func TestRangesAndConditionsOfAGet(t *testing.T) {
	s := newSite(t)
	const data = "0123456789"
	etag := s.put("k", data, "X-Amz-Checksum-Crc32", sumOf("CRC32", data)).etag()
	for wanted, want := range map[string]string{"2-4": "234", "7-": "789", "-2": "89", "-20": data, "8-99999999999999999999": "89"} {
		first := strings.Index(data, want)
		s.get("k", "Range", "bytes="+wanted, "X-Amz-Checksum-Mode", "ENABLED").is(http.StatusPartialContent).holds(want).
			has("Content-Range", fmt.Sprintf("bytes %d-%d/10", first, first+len(want)-1), "X-Amz-Checksum-Crc32", "")
	}
	for _, ignored := range []string{"bytes=4-2", "bytes=1-2,4-5", "bytes=-", "lines=1-2"} {
		s.get("k", "Range", ignored).ok().holds(data)
	}
	s.get("k", "Range", "bytes=10-").fails(invalidRange)
	s.get("k", "Range", "bytes=-0").fails(invalidRange)
	s.get("k", "Range", "bytes=1-2", "If-Range", `"other"`).ok().holds(data)
	s.get("k", "Range", "bytes=1-2", "If-Range", etag).holds("12")

	now := s.do("HEAD", at("k"), "").holds("").has("Content-Length", "10").header.Get("Last-Modified")
	earlier := must(http.ParseTime(now)).Add(-time.Second).Format(http.TimeFormat)
	for status, cases := range map[int][][]string{
		http.StatusOK: {
			{"If-Match", `"x", ` + etag}, {"If-None-Match", `"x"`, "If-Modified-Since", now}, {"If-Modified-Since", earlier},
			{"If-Unmodified-Since", now}, {"If-Match", "*", "If-Unmodified-Since", earlier},
		},
		http.StatusNotModified:        {{"If-None-Match", "W/" + etag}, {"If-Modified-Since", now}},
		http.StatusPreconditionFailed: {{"If-Match", `"x"`}, {"If-Unmodified-Since", earlier}},
	} {
		for _, headers := range cases {
			s.get("k", headers...).is(status)
			headers = slices.Clone(headers)
			for index := 0; index < len(headers); index += 2 {
				headers[index] = copySource + "-" + headers[index]
			}
			if copied := s.put("copy", "", append(headers, copySource, "/data/k")...); status == http.StatusOK {
				copied.ok()
			} else {
				copied.fails(preconditionFailed)
			}
		}
	}
}

func TestConditionalPutsHaveOneWinner(t *testing.T) {
	s := newSite(t)
	gateways := []*site{s, serve(t, s.cluster)}
	s.put("d/k", "", "If-Match", `"x"`).fails(noSuchKey)
	condition := []string{"If-None-Match", "*"}
	for round := range 10 {
		var racers sync.WaitGroup
		var winners atomic.Int32
		for racer := range 6 {
			racers.Go(func() {
				body := fmt.Sprint(round, racer)
				if got := gateways[racer%2].put("d/k", body, condition...); got.status == http.StatusOK {
					winners.Add(1)
					s.get("d/k").holds(body)
				} else {
					got.fails(preconditionFailed)
				}
			})
		}
		if racers.Wait(); winners.Load() != 1 {
			t.Fatalf("%d puts won with %q", winners.Load(), condition)
		}
		condition = []string{"If-Match", s.get("d/k").etag()}
	}
	s.delete("d/k", "If-Match", `"x"`).fails(preconditionFailed)
	s.delete("d/k", condition...).is(http.StatusNoContent)
	s.lists("")
}

func TestMetadataAndChangesOnAMount(t *testing.T) {
	s := newSite(t)
	m := s.mount()
	s.put("k", "first", "Content-Type", "a/b", "Cache-Control", "no-cache", "X-Amz-Meta-Color", "deep  red", "X-Amz-Meta-Md5chksum", "x",
		"X-Amz-Checksum-Crc32", sumOf("CRC32", "first")).ok()
	before := m.find("k")
	s.equal([]string{string(must(m.GetXattr(background, before.ID, "user.s3.meta.color")))}, "deep  red")
	s.put("copy", "", copySource, "data/k", "X-Amz-Meta-Color", "ignored").ok()
	s.get("copy").has("Content-Type", "a/b", "X-Amz-Meta-Color", "deep  red", "ETag", etagOf("first"))
	s.put("copy", "", copySource, "data/copy").fails(invalidRequest)
	s.put("copy", "", copySource, "data/copy", "X-Amz-Metadata-Directive", "REPLACE", "X-Amz-Meta-Size", "2").ok()
	s.get("copy").holds("first").has("Cache-Control", "", "X-Amz-Meta-Color", "", "X-Amz-Meta-Size", "2")
	s.put("large", "", "X-Amz-Meta-A", strings.Repeat("a", maxMetadata)).fails(metadataTooLarge)

	check(m.Rename(background, m.top, "k", m.top, "moved", fs.RenameOptions{}))
	must(m.SetAttr(background, before.ID, fs.Change{Mode: new(uint32(0o600))}))
	check(m.SetXattr(background, before.ID, "user.s3.meta.bad", []byte("a\r\nSet-Cookie: b"), fs.XattrOptions{}))
	s.get("moved").has("ETag", etagOf("first"), "X-Amz-Meta-Md5chksum", "x", "X-Amz-Meta-Bad", "", "Set-Cookie", "")

	// The size and the time stay the same.
	seen := []string{etagOf("first")}
	for _, content := range []string{"other", "third"} {
		m.overwrite("moved", content)
		must(m.SetAttr(background, before.ID, fs.Change{Modified: &before.Modified}))
		etag := s.get("moved", "X-Amz-Checksum-Mode", "ENABLED").holds(content).
			has("X-Amz-Meta-Color", "deep  red", "X-Amz-Meta-Md5chksum", "", "X-Amz-Checksum-Crc32", "").etag()
		if slices.Contains(seen, etag) || !strings.HasSuffix(etag, `-1"`) {
			t.Errorf("the ETag is %s, after %s", etag, seen)
		}
		s.equal(s.do("GET", "/data?prefix=moved", "").texts("Contents/ETag"), etag)
		seen = append(seen, etag)
	}
	m.create("page.html", "text")
	s.get("page.html").holds("text").has("Content-Type", "text/html; charset=utf-8")
}

func TestBatchDelete(t *testing.T) {
	s := newSite(t)
	for _, key := range []string{"d/a", "d/b", "d/", " kept", "versioned"} {
		s.put(key, "").ok()
	}
	got := s.do("POST", "/data?delete", `<Delete xmlns="http://s3.amazonaws.com/doc/2006-03-01/">
		<Object><Key>d/</Key></Object><Object><Key>d/a</Key></Object><Object><Key>d/b</Key></Object><Object><Key>kept</Key></Object>
		<Object><Key>../x</Key></Object><Object><Key> kept</Key><ETag>"x"</ETag></Object><Object><Key> kept</Key><Size>9</Size></Object>
		<Object><Key>versioned</Key><VersionId>7</VersionId></Object></Delete>`)
	s.equal(got.texts("Deleted/Key", "Error/Code"), "d/", "d/a", "d/b", "kept", "InvalidArgument", "PreconditionFailed", "NotImplemented", "NotImplemented")
	const one = "<Object><Key>versioned</Key></Object>"
	for _, bad := range []string{"", "<Delete>" + one, "<Other>" + one + "</Other>", "<Delete>" + strings.Repeat(one, 1001) + "</Delete>", strings.Repeat("<a>", maxTags+1)} {
		s.do("POST", "/data?delete", bad).fails(malformedXML)
	}
	s.do("POST", "/data?delete", "<Delete>"+one+"</Delete>", "Content-MD5", sumOf("MD5", "")).fails(badDigest)
	s.equal(s.mount().tree("."), " kept", "versioned")
	s.equal(s.do("POST", "/data?delete", "<Delete><Quiet>true</Quiet>"+one+"</Delete>").texts("Deleted/Key"))
	s.lists("", " kept")
}

func TestBuckets(t *testing.T) {
	s := newSite(t)
	s.do("PUT", "/fresh", "<CreateBucketConfiguration><LocationConstraint>eu-west-1</LocationConstraint></CreateBucketConfiguration>").ok()
	s.do("PUT", "/fresh/", "").fails(bucketAlreadyOwned)
	for _, name := range []string{"ab", "Upper", "a..b", "127.0.0.1", ".."} {
		s.do("PUT", "/"+name, "").fails(invalidBucketName)
	}
	page := s.do("GET", "/?max-buckets=2", "")
	s.equal(page.texts("Buckets/Bucket/Name"), "data", "fresh")
	s.equal(s.do("GET", "/?continuation-token="+page.text("ContinuationToken"), "").texts("Buckets/Bucket/Name"), "other")
	s.eventually("the bucket has the date on which it was made", func() bool {
		made, err := time.Parse(time.RFC3339, s.do("GET", "/?prefix=fresh", "").text("Buckets/Bucket/CreationDate"))
		return err == nil && time.Since(made).Abs() < time.Hour
	})
	s.do("HEAD", "/fresh", "").ok()
	s.do("GET", "/fresh?location", "").ok()
	s.do("PUT", "/absent/k", "").fails(noSuchBucket)
	hosted := s.draft("PUT", "/d/k", "text")
	hosted.Host = "data.localhost"
	s.sign(hosted)
	s.send(hosted).ok()

	m := s.mount()
	m.mkdir("empty")
	m.mkdir("empty/inner")
	s.do("DELETE", "/data", "").fails(bucketNotEmpty)
	s.equal(m.tree("."), "d", "d/k", "empty", "empty/inner")
	s.delete("d/k").is(http.StatusNoContent)
	id := s.begin("big")
	s.do("DELETE", "/data", "").fails(bucketNotEmpty)
	s.do("DELETE", "/data/big?uploadId="+id, "").is(http.StatusNoContent)
	m.make("link", fs.Spec{Mode: syscall.S_IFLNK, Target: "x"})
	s.do("DELETE", "/data", "").fails(bucketNotEmpty)
	check(m.Unlink(background, m.top, "link"))
	s.do("DELETE", "/data", "").is(http.StatusNoContent)
	s.do("GET", "/data", "").fails(noSuchBucket)
}

func TestUnsupportedCallsChangeNothing(t *testing.T) {
	s := newSite(t)
	s.put("k", "text", "X-Amz-Acl", "private", "X-Amz-Storage-Class", "STANDARD").ok()
	for _, resource := range strings.Fields("acl policy versioning versions lifecycle cors encryption retention legal-hold attributes restore renameObject versionId=3") {
		for _, method := range []string{"GET", "PUT", "POST", "DELETE"} {
			s.do(method, "/data/k?"+resource, "").fails(notImplemented)
			s.do(method, "/other?"+resource, "").fails(notImplemented)
		}
	}
	for name, value := range map[string]string{
		"X-Amz-Acl": "public-read", "X-Amz-Storage-Class": "GLACIER", "X-Amz-Server-Side-Encryption": "AES256", "X-Amz-Tagging": "a=b",
		"X-Amz-Server-Side-Encryption-Customer-Key": "k", "X-Amz-Object-Lock-Mode": "COMPLIANCE", "X-Amz-Grant-Read": "id=1",
		"X-Amz-Write-Offset-Bytes": "4", "Content-Range": "bytes 0-1/4", "If-None-Match": `"x"`, "If-Unmodified-Since": "x",
		"X-Amz-Content-Sha256": "STREAMING-AWS4-ECDSA-P256-SHA256-PAYLOAD",
	} {
		s.put("k", "else", name, value).fails(notImplemented)
	}
	s.do("PUT", "/data/k?tagging", "<Tagging/>").fails(notImplemented)
	s.do("DELETE", "/data/k?tagging", "").fails(notImplemented)
	s.equal(s.do("GET", "/data/k?tagging", "").texts("TagSet/Tag/Key"))
	s.do("GET", "/data/absent?tagging", "").fails(noSuchKey)
	s.do("PUT", "/data/k?partNumber=1", "else").fails(notImplemented)
	s.do("POST", "/data", "form").fails(notImplemented)
	s.do("PUT", "/locked", "", "X-Amz-Bucket-Object-Lock-Enabled", "true").fails(notImplemented)
	s.get("k").holds("text")
	s.do("HEAD", "/other", "").ok()
}
