package s3

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
)

// The values are those of the examples in Amazon's description of Signature Version 4 for S3.
func TestPublishedSignatures(t *testing.T) {
	example := func(payload, value string, headers ...string) *signature {
		s := &signature{date: "20130524T000000Z", scope: "20130524/us-east-1/s3/aws4_request", payload: payload, value: value, headers: headers}
		s.deriveKey("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY")
		return s
	}
	get := httptest.NewRequest("GET", "http://examplebucket.s3.amazonaws.com/?prefix=J&max-keys=2", nil)
	get.Header = http.Header{"X-Amz-Content-Sha256": {emptyHash}, "X-Amz-Date": {"20130524T000000Z"}}
	s := example(emptyHash, "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7", "host", "x-amz-content-sha256", "x-amz-date")
	if !s.signs((&request{Request: get, query: get.URL.Query()}).canonical(s, "/")) {
		t.Error("the signature of a listing is refused")
	}

	frame := func(first, second, last, end string) string {
		return fmt.Sprintf("10000;chunk-signature=%s\r\n%s\r\n400;chunk-signature=%s\r\n%s\r\n0;chunk-signature=%s\r\n%s\r\n",
			first, strings.Repeat("a", 65536), second, strings.Repeat("a", 1024), last, end)
	}
	for body, s := range map[string]*signature{
		frame("ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648", "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
			"b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9", "",
		): example(signedChunks, "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9"),
		frame("b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2", "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
			"2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
			"x-amz-checksum-crc32c:sOO8/Q==\r\nx-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n",
		): example(signedChunksTrailer, "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e"),
	} {
		if data, err := io.ReadAll(newChunkReader(strings.NewReader(body), s)); err != nil || string(data) != strings.Repeat("a", 66560) {
			t.Errorf("%s gave %d bytes and %v", s.payload, len(data), err)
		}
	}
}

func TestOnlyWhatWasSignedIsServed(t *testing.T) {
	s := newSite(t)
	s.put("secret", "text").ok()
	for name, test := range map[string]struct {
		tamper func(*http.Request)
		want   kind
	}{
		"unsigned":  {func(r *http.Request) { r.Header.Del("Authorization") }, accessDenied},
		"version 2": {func(r *http.Request) { r.Header.Set("Authorization", "AWS OWNER:abc") }, invalidRequest},
		"garbled":   {func(r *http.Request) { r.Header.Set("Authorization", signingAlgorithm+" Credential=,,=") }, malformedAuthorization},
		"method":    {func(r *http.Request) { r.Method = "DELETE" }, signatureMismatch},
		"path":      {func(r *http.Request) { r.URL.Path = "/data/secret" }, signatureMismatch},
		"query":     {func(r *http.Request) { r.URL.RawQuery = "x-id=1" }, signatureMismatch},
		"twice":     {func(r *http.Request) { r.URL.RawQuery = "x-id=1&x-id=2" }, invalidArgument},
		"host":      {func(r *http.Request) { r.Host = "other.localhost" }, signatureMismatch},
		"header":    {func(r *http.Request) { r.Header.Set("X-Amz-Meta-A", "2") }, signatureMismatch},
		"added":     {func(r *http.Request) { r.Header.Set(copySource, "data/secret") }, accessDenied},
		"body":      {func(r *http.Request) { withBody(r, []byte("else")) }, contentMismatch},
	} {
		r := s.draft("PUT", at(name), "body", "X-Amz-Meta-A", "1")
		s.sign(r)
		test.tamper(r)
		s.send(r).fails(test.want)
	}
	s.get("secret", "X-Amz-Date", time.Now().UTC().Add(-20*time.Minute).Format(signingTime)).fails(timeTooSkewed)
	wrong := ownerKey
	wrong.Secret = "guess"
	s.as(wrong).get("secret").fails(signatureMismatch)
	wrong.ID = "NOBODY"
	s.as(wrong).get("secret").fails(invalidAccessKey)
	s.lists("", "secret")

	presign := func(method, target string, age time.Duration, life string) *http.Request {
		r := must(http.NewRequest(method, "http://"+s.addr+target, nil))
		date := time.Now().UTC().Add(-age).Format(signingTime)
		r.URL.RawQuery += "&" + url.Values{
			"X-Amz-Algorithm": {signingAlgorithm}, "X-Amz-Credential": {s.key.ID + "/" + date[:8] + "/anywhere/s3/aws4_request"},
			"X-Amz-Date": {date}, "X-Amz-Expires": {life}, "X-Amz-SignedHeaders": {"host"},
		}.Encode()
		r.URL.RawQuery += "&X-Amz-Signature=" + s.signatureOf(r, date, unsignedPayload).value
		return r
	}
	s.send(presign("GET", "/data/secret?response-content-type=a/b", time.Hour, "7200")).holds("text").has("Content-Type", "a/b")
	s.send(presign("GET", "/data/secret", time.Hour, "60")).fails(accessDenied)
	s.send(presign("GET", "/data/secret", -time.Hour, "7200")).fails(accessDenied)
	s.send(presign("GET", "/data/secret", 0, "604801")).fails(malformedPresigning)
	s.send(withBody(presign("PUT", "/data/new?x-amz-meta-color=red", 0, "60"), []byte("new"))).ok()
	s.send(withBody(presign("PUT", "/data/new?x-amz-content-sha256="+hexHash("sent"), 0, "60"), []byte("else"))).fails(contentMismatch)
	hashed := withBody(presign("PUT", "/data/new", 0, "60"), []byte("else"))
	hashed.Header.Set("X-Amz-Content-Sha256", hexHash("sent"))
	s.send(hashed).fails(contentMismatch)
	s.get("new").holds("new").has("X-Amz-Meta-Color", "red")
	s.send(presign("PUT", "/data/new?x-amz-meta-color=a%0D%0Ab:c", 0, "60")).fails(invalidArgument)
	s.send(presign("PUT", "/data/new?x-amz-acl=public-read", 0, "60")).fails(notImplemented)
}

func TestRightsOfKeys(t *testing.T) {
	s := newSite(t)
	s.do("PUT", "/other/secret", "text").ok()
	narrow, reader := s.as(dataKey), s.as(readerKey)
	narrow.put("mine", "text").ok()
	s.equal(narrow.do("GET", "/", "").texts("Buckets/Bucket/Name"), "data")
	narrow.do("GET", "/other/secret", "").fails(accessDenied)
	narrow.do("GET", "/other", "").fails(accessDenied)
	narrow.put("copy", "", copySource, "other/secret").fails(accessDenied)
	narrow.put("copy", "", copySource, "data/../other/secret").fails(invalidArgument)
	narrow.do("PUT", "/data/big?partNumber=1&uploadId="+narrow.begin("big"), "", copySource, "other/secret").fails(accessDenied)
	narrow.do("PUT", "/data", "").fails(bucketAlreadyOwned)
	narrow.do("PUT", "/fresh", "").fails(accessDenied)
	narrow.do("DELETE", "/data", "").fails(accessDenied)

	reader.get("mine").holds("text")
	for _, call := range [][2]string{{"PUT", "/data/new"}, {"DELETE", "/data/mine"}, {"POST", "/data?delete"}, {"POST", "/data/new?uploads"}, {"PUT", "/fresh"}} {
		reader.do(call[0], call[1], "").fails(accessDenied)
	}
}

func TestKeysFollowTheMonitors(t *testing.T) {
	s := newSite(t)
	s.put("a", "text").ok()
	fresh := ownerKey
	fresh.ID = "FRESH"

	// This put has been let in when its key is removed.
	body, feed := io.Pipe()
	slow := s.draft("PUT", at("late"), "ab", "Expect", "100-continue")
	s.client.Transport.(*http.Transport).ExpectContinueTimeout = time.Minute
	s.sign(slow)
	slow.Body = body
	outcome := make(chan reply)
	go func() { outcome <- s.send(slow) }()
	must(feed.Write([]byte("a")))
	s.monitors.set(nil, fresh)
	time.Sleep(monclient.S3KeyLease) // RemoveS3Key returns after this.
	s.get("a").fails(invalidAccessKey)
	must(feed.Write([]byte("b")))
	check(feed.Close())
	(<-outcome).fails(invalidAccessKey)
	s.as(fresh).lists("", "a")

	s.monitors.set(nil, fresh, dataKey)
	s.as(dataKey).get("a").holds("text")

	s.monitors.set(monclient.ErrNoQuorum)
	s.get("a").fails(unavailable)
	s.as(fresh).get("a").holds("text")
	s.monitors.set(auth.ErrRevoked)
	s.eventually("a revoked gateway serves nobody", func() bool { return s.as(fresh).get("a").status == http.StatusServiceUnavailable })
}
