package s3

import (
	"bytes"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/fs"
	"shoal/fs/internal/memstore"
)

// These tests use a real socket and objects in memory. Those in cmd/shoal use the AWS SDK and a real cluster.

var (
	background = context.Background()
	discard    = slog.New(slog.DiscardHandler)

	ownerKey  = monclient.S3Secret{S3Key: osdmap.S3Key{ID: "OWNER", Name: "owner"}, Secret: "one"}
	dataKey   = monclient.S3Secret{S3Key: osdmap.S3Key{ID: "DATA", Name: "data", Pools: []osdmap.PoolID{1}}, Secret: "two"}
	readerKey = monclient.S3Secret{S3Key: osdmap.S3Key{ID: "READER", Name: "reader", ReadOnly: true}, Secret: "three"}
)

type fakeMonitors struct {
	mu   sync.Mutex
	keys []monclient.S3Secret
	err  error
}

func (m *fakeMonitors) S3Secrets(context.Context) ([]monclient.S3Secret, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.keys, m.err
}

func (m *fakeMonitors) set(err error, keys ...monclient.S3Secret) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.keys, m.err = keys, err
}

// site is a gateway, and a client of it.
type site struct {
	*testing.T
	cluster  *memstore.Cluster
	store    *memstore.Client
	monitors *fakeMonitors
	addr     string
	client   *http.Client
	key      monclient.S3Secret
}

func newSite(t *testing.T) *site {
	t.Parallel()
	return serve(t, memstore.New("data", "other"))
}

func openFiles(t *testing.T, store *memstore.Client, gateway bool) *fs.FS {
	files := fs.Over(store, fs.Options{Gateway: gateway, Logger: discard})
	t.Cleanup(func() { _ = files.Close(background) })
	return files
}

// serve starts a gateway whose statuses do not depend on how busy the machine is.
func serve(t *testing.T, cluster *memstore.Cluster) *site { return serveWith(t, cluster, time.Hour) }

func serveWith(t *testing.T, cluster *memstore.Cluster, heartbeat time.Duration) *site {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	s := &site{
		T: t, cluster: cluster, store: cluster.Connect(), addr: listener.Addr().String(), key: ownerKey,
		monitors: &fakeMonitors{keys: []monclient.S3Secret{ownerKey, dataKey, readerKey}},
		client:   &http.Client{Transport: &http.Transport{DisableCompression: true}, Timeout: time.Minute},
	}
	config := Config{Files: openFiles(t, s.store, true), Keys: s.monitors, Logger: discard, heartbeat: heartbeat}
	ctx, stop := context.WithCancel(background)
	served := make(chan error)
	go func() { served <- Serve(ctx, listener, config) }()
	t.Cleanup(func() {
		s.client.CloseIdleConnections()
		if stop(); <-served != nil {
			t.Error("Serve failed")
		}
	})
	return s
}

func (s *site) as(key monclient.S3Secret) *site {
	other := *s
	other.key = key
	return &other
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func (s *site) eventually(what string, condition func() bool) {
	s.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatalf("never happened: %s", what)
		}
	}
}

func seeded(t *testing.T) *rand.Rand {
	seed, err := strconv.ParseUint(os.Getenv("SHOAL_SEED"), 10, 64)
	if err != nil {
		seed = rand.Uint64()
	}
	t.Logf("SHOAL_SEED=%d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

func noise(key byte, length int) string {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{key}).Read(data)
	return string(data)
}

// draft builds a request. Headers are pairs of a name and a value.
func (s *site) draft(method, target, body string, headers ...string) *http.Request {
	r := must(http.NewRequest(method, "http://"+s.addr+target, strings.NewReader(body)))
	r.Header.Set("X-Amz-Content-Sha256", hexHash(body))
	r.Header.Set("X-Amz-Date", time.Now().UTC().Format(signingTime))
	for pair := range slices.Chunk(headers, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	return r
}

// signatureOf uses the gateway's own canonical form, which TestPublishedSignatures and the SDK's tests pin.
func (s *site) signatureOf(r *http.Request, date, payload string) *signature {
	signed := &signature{date: date, scope: date[:8] + "/anywhere/s3/aws4_request", payload: payload, headers: []string{"host"}}
	for name := range r.Header {
		signed.headers = append(signed.headers, strings.ToLower(name))
	}
	slices.Sort(signed.headers)
	signed.deriveKey(s.key.Secret)
	signed.value = signed.of(signingAlgorithm, hexHash((&request{Request: r, query: r.URL.Query()}).canonical(signed, escapePath(r.URL.Path))))
	return signed
}

func (s *site) sign(r *http.Request) *signature {
	signed := s.signatureOf(r, r.Header.Get("X-Amz-Date"), r.Header.Get("X-Amz-Content-Sha256"))
	r.Header.Set("Authorization", fmt.Sprintf("%s Credential=%s/%s, SignedHeaders=%s, Signature=%s",
		signingAlgorithm, s.key.ID, signed.scope, strings.Join(signed.headers, ";"), signed.value))
	return signed
}

type reply struct {
	t      *testing.T
	what   string
	status int
	header http.Header
	body   string
}

func (s *site) send(r *http.Request) reply {
	got := reply{t: s.T, what: fmt.Sprintf("%s %.100s", r.Method, r.URL.RequestURI())}
	response, err := s.client.Do(r)
	if err == nil {
		defer response.Body.Close()
		var body []byte
		if body, err = io.ReadAll(response.Body); err == nil {
			got.status, got.header, got.body = response.StatusCode, response.Header, string(body)
		}
	}
	if err != nil {
		got.body = err.Error()
	}
	return got
}

func (s *site) do(method, target, body string, headers ...string) reply {
	r := s.draft(method, target, body, headers...)
	s.sign(r)
	return s.send(r)
}

func at(key string) string { return "/data/" + escapePath(key) }

func (s *site) put(key, body string, headers ...string) reply {
	return s.do("PUT", at(key), body, headers...)
}
func (s *site) get(key string, headers ...string) reply { return s.do("GET", at(key), "", headers...) }
func (s *site) delete(key string, headers ...string) reply {
	return s.do("DELETE", at(key), "", headers...)
}

func (r reply) is(status int) reply {
	r.t.Helper()
	if r.status != status {
		r.t.Errorf("%s gave %d, want %d: %.300s", r.what, r.status, status, r.body)
	}
	return r
}

func (r reply) ok() reply { r.t.Helper(); return r.is(http.StatusOK) }

func (r reply) fails(want kind) {
	r.t.Helper()
	if r.status != want.status || !strings.Contains(r.body, "<Code>"+want.code+"</Code>") {
		r.t.Errorf("%s gave %d, want %v: %.300q", r.what, r.status, want, r.body)
	}
}

func (r reply) holds(body string) reply {
	r.t.Helper()
	if r.status/100 != 2 || r.body != body {
		r.t.Errorf("%s gave %d and %d bytes, %.200q, want %d, %.40q", r.what, r.status, len(r.body), r.body, len(body), body)
	}
	return r
}

func (r reply) has(headers ...string) reply {
	r.t.Helper()
	for pair := range slices.Chunk(headers, 2) {
		if got := r.header.Get(pair[0]); got != pair[1] {
			r.t.Errorf("%s gave %s: %q, want %q", r.what, pair[0], got, pair[1])
		}
	}
	return r
}

func (r reply) etag() string { return r.header.Get("ETag") }

// texts returns the text of the elements whose paths, below the root, are among some.
func (r reply) texts(paths ...string) (texts []string) {
	r.t.Helper()
	var open []string
	for decoder := xml.NewDecoder(strings.NewReader(r.ok().body)); ; {
		token, err := decoder.Token()
		switch token := token.(type) {
		case xml.StartElement:
			open = append(open, token.Name.Local)
		case xml.EndElement:
			open = open[:len(open)-1]
		case xml.CharData:
			if len(open) > 1 && slices.Contains(paths, strings.Join(open[1:], "/")) {
				texts = append(texts, string(token))
			}
		case nil:
			if !errors.Is(err, io.EOF) {
				r.t.Fatalf("%s: %v in %.300q", r.what, err, r.body)
			}
			return texts
		}
	}
}

func (r reply) text(path string) string { r.t.Helper(); return strings.Join(r.texts(path), ",") }

func (s *site) equal(got []string, want ...string) {
	s.Helper()
	if !slices.Equal(got, want) {
		s.Errorf("got %.200q, want %.200q", got, want)
	}
}

// lists checks the keys and then the common prefixes of one page.
func (s *site) lists(query string, want ...string) {
	s.Helper()
	s.equal(s.do("GET", "/data?list-type=2&"+query, "").texts("Contents/Key", "CommonPrefixes/Prefix"), want...)
}

// mount works on the pool "data" as a mount does.
type mount struct {
	*fs.FS
	top fs.ID
}

func (s *site) mount() mount {
	files := openFiles(s.T, s.cluster.Connect(), true)
	return mount{files, must(files.Lookup(background, fs.Root, "data")).ID}
}

func (m mount) find(name string) fs.Attr {
	attr := fs.Attr{ID: m.top}
	for part := range strings.SplitSeq(name, "/") {
		if part != "." {
			attr = must(m.Lookup(background, attr.ID, part))
		}
	}
	return attr
}

func (m mount) make(name string, spec fs.Spec) fs.Attr {
	return must(m.Make(background, m.find(path.Dir(name)).ID, path.Base(name), spec))
}

func (m mount) mkdir(name string) { m.make(name, fs.Spec{Mode: syscall.S_IFDIR | 0o755}) }

func (m mount) create(name, content string) {
	m.make(name, fs.Spec{Mode: syscall.S_IFREG | 0o644})
	m.overwrite(name, content)
}

func (m mount) overwrite(name, content string) {
	file, _, err := m.Open(background, m.find(name).ID, fs.OpenOptions{Write: true})
	check(err)
	check(errors.Join(file.WriteAt(background, []byte(content), 0), file.Close(background)))
}

// tree returns every path under a directory.
func (m mount) tree(dir string) (paths []string) {
	entries, _, err := m.List(background, m.find(dir).ID, "", 1024)
	check(err)
	for _, entry := range entries {
		name := path.Join(dir, entry.Name)
		if paths = append(paths, name); isDirectory(entry.Attr) {
			paths = append(paths, m.tree(name)...)
		}
	}
	return paths
}

// storedBytes is the size of all objects in the pool "data".
func (s *site) storedBytes() (total int64) {
	for _, object := range s.cluster.Objects(1) {
		total += object.Size
	}
	return total
}

func (s *site) expectSound(m mount) {
	s.Helper()
	if report := must(m.Check(background, 1, fs.CheckOptions{})); report.Problems != nil {
		s.Errorf("the tree has problems: %+v", report.Problems)
	}
}

func withBody(r *http.Request, body []byte) *http.Request {
	r.Body, r.GetBody, r.ContentLength = io.NopCloser(bytes.NewReader(body)), nil, int64(len(body))
	return r
}
