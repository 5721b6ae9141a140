package s3

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/memstore"
)

func TestASlowCopyKeepsItsClient(t *testing.T) {
	s := serveWith(t, memstore.New("data"), time.Millisecond)
	s.put("k", "text").ok()
	for want, outcome := range map[string]error{"<Error><Code>InsufficientStorage<": object.ErrNoSpace, "<CopyObjectResult ": nil} {
		answered := make(chan struct{})
		s.store.SetHook(func(_ object.Name, steps []object.Step) error {
			if !slices.ContainsFunc(steps, isWrite) {
				return nil
			}
			<-answered
			return outcome
		})
		r := s.draft("PUT", at("copy"), "", copySource, "data/k")
		s.sign(r)
		response := must(s.client.Do(r))
		close(answered)
		rest, found := strings.CutPrefix(string(must(io.ReadAll(response.Body))), xmlProlog)
		if check(response.Body.Close()); response.StatusCode != http.StatusOK || !found || !strings.HasPrefix(strings.TrimSpace(rest), want) {
			t.Errorf("got %s and %q, want %s", response.Status, rest, want)
		}
	}
}

func TestAPoolThatWaitsHidesNoBucket(t *testing.T) {
	s := newSite(t)
	release := make(chan struct{})
	defer close(release)
	s.store.SetHook(func(object.Name, []object.Step) error { <-release; return nil })
	s.equal(s.do("GET", "/", "").texts("Buckets/Bucket/Name"), "data", "other")
}

func isWrite(step object.Step) bool { return step.Kind == object.StepWrite }

func TestFailuresOfStorageAreNoSuccess(t *testing.T) {
	s := newSite(t)
	s.put("k", noise(1, 5<<20)).ok()
	s.put("d/spare", "text").ok()
	s.cluster.SetFull(object.ErrQuota)
	s.put("k", "new").fails(insufficientStorage)
	s.delete("d/spare").is(http.StatusNoContent)
	s.cluster.SetFull(0)
	s.store.SetHook(func(name object.Name, _ []object.Step) error {
		if strings.HasSuffix(name.Name, ".1") {
			return object.ErrIO
		}
		return nil
	})
	s.get("k").is(0)
	s.get("k", "Range", "bytes=-10").fails(internalError)
	s.put("copy", "", copySource, "data/k").fails(internalError)
	s.lists("", "k")
}

// killAt runs a call on a gateway that dies at one of its changes, for each of them in turn. What prepare returns
// makes the call, and then checks what a second gateway sees.
func killAt(t *testing.T, prepare func(survivor *site) (call func(victim *site) reply, verify func(reply))) {
	t.Parallel()
	var runs sync.WaitGroup
	defer runs.Wait()
	for step, killed := int32(1), true; killed; step++ {
		survivor := serve(t, memstore.New("data"))
		call, verify := prepare(survivor)
		victim := serve(t, survivor.cluster)
		var changes atomic.Int32
		victim.store.SetHook(func(_ object.Name, steps []object.Step) error {
			if object.Changes(steps) && changes.Add(1) >= step {
				victim.store.Kill()
				return memstore.ErrKilled
			}
			return nil
		})
		got := call(victim)
		killed = changes.Load() >= step
		victim.store.Kill()
		runs.Go(func() { verify(got) })
	}
}

func TestAKilledGatewayLeavesNoHalfObject(t *testing.T) {
	killAt(t, func(s *site) (func(*site) reply, func(reply)) {
		s.put("old", "before").ok()
		return func(victim *site) reply {
				victim.put("old", "after!")
				return victim.put("a/b/new", "12345678")
			}, func(got reply) {
				if old := s.get("old"); old.body != "before" {
					old.holds("after!").has("ETag", etagOf("after!"))
				}
				if got.status == http.StatusOK || s.get("a/b/new").status == http.StatusOK {
					s.get("a/b/new").holds("12345678")
					s.delete("a/b/new")
				}
				s.lists("delimiter=/", "old")
				s.eventually("the space has returned", func() bool { return s.storedBytes() == 6 })
				s.expectSound(s.mount())
			}
	})
}
