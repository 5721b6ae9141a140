package s3

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"shoal/cluster/object"
)

// listAll pages through a listing of either version.
func (s *site) listAll(version int, prefix, delimiter, after string, limit int) (items []string) {
	query := fmt.Sprintf("/data?prefix=%s&delimiter=%s&max-keys=%d", escape(prefix), escape(delimiter), limit)
	from := "&marker=" + escape(after)
	if version == 2 {
		query, from = query+"&list-type=2&start-after="+escape(after), ""
	}
	for {
		got := s.do("GET", query+from, "")
		keys, prefixes := got.texts("Contents/Key"), got.texts("CommonPrefixes/Prefix")
		page, truncated := slices.Sorted(slices.Values(slices.Concat(keys, prefixes))), got.text("IsTruncated") == "true"
		if !slices.IsSorted(keys) || !slices.IsSorted(prefixes) || len(page) > limit || truncated && len(page) < limit || items != nil && page == nil {
			s.Fatalf("%s gave %s", got.what, got.body)
		}
		if items = append(items, page...); !truncated {
			return items
		}
		if from = "&marker=" + escape(got.text("NextMarker")); version == 2 {
			from = "&continuation-token=" + got.text("NextContinuationToken")
		}
	}
}

func TestListingsMatchASortedList(t *testing.T) {
	s := newSite(t)
	random := seeded(t)
	// The slash has neighbours on both sides.
	text := func(most int) (text string) {
		for range random.IntN(most + 1) {
			text += []string{"a", "a", "/", "/", "-", ".", "0", " ", "é"}[random.IntN(9)]
		}
		return text
	}
	stored := make(map[string]bool)
	for range 500 {
		key := []string{"", "a", "a-/"}[random.IntN(3)] + text(6)
		if key != "" && s.put(key, "").status == http.StatusOK {
			stored[key] = true
		}
	}
	m := s.mount()
	m.mkdir("a-b")
	m.mkdir("a-b/empty")
	s.begin("upload")
	keys := slices.Sorted(maps.Keys(stored))
	s.equal(s.listAll(2, "", "", "", 1000), keys...)

	for range 150 {
		known := []rune(keys[random.IntN(len(keys))])
		prefix, after := string(known[:random.IntN(min(len(known), 3)+1)]), []string{"", text(4), string(known)}[random.IntN(3)]
		delimiter, limit := []string{"", "/", "/", "-", "a/", "é"}[random.IntN(6)], []int{2, 7, 40, 1000}[random.IntN(4)]
		var want []string
		for _, key := range keys {
			rest, matches := strings.CutPrefix(key, prefix)
			if head, _, grouped := strings.Cut(rest, delimiter); grouped && delimiter != "" {
				key = prefix + head + delimiter
			}
			if matches && key > after {
				want = append(want, key)
			}
		}
		if got := s.listAll(1+random.IntN(2), prefix, delimiter, after, limit); !slices.Equal(got, slices.Compact(want)) {
			t.Fatalf("prefix %q, delimiter %q, after %q, by %d:\ngot  %q\nwant %q", prefix, delimiter, after, limit, got, want)
		}
	}
	s.lists("max-keys=0")
	for _, bad := range []string{"max-keys=-1", "encoding-type=rot13", "list-type=2&continuation-token=*", "list-type=3", "delimiter=%FF"} {
		s.do("GET", "/data?"+bad, "").fails(invalidArgument)
	}
}

func TestAPageCostsWhatItHolds(t *testing.T) {
	s := newSite(t)
	m := s.mount()
	m.mkdir("d")
	m.create("d/x", "")
	m.mkdir("e")
	for index := range 1000 {
		m.create(fmt.Sprintf("d-%04d", index), "")
		m.create(fmt.Sprintf("e/%04d", index), "")
	}
	var reads atomic.Int32
	s.store.SetHook(func(object.Name, []object.Step) error { reads.Add(1); return nil })
	for query, want := range map[string][]string{
		"start-after=d-0500":             {"d-0501", "d-0502"},
		"start-after=d-0998":             {"d-0999", "d/x"},
		"start-after=e/0900":             {"e/0901", "e/0902"},
		"prefix=d-0007":                  {"d-0007"},
		"delimiter=/&start-after=d-0999": {"d/", "e/"},
		"delimiter=-":                    {"d/x", "d-"},
	} {
		reads.Store(0)
		if s.lists("max-keys=2&"+query, want...); reads.Load() > 3*firstPage {
			t.Errorf("%s took %d operations", query, reads.Load())
		}
	}
	if got := len(s.do("GET", "/data?max-keys=5000", "").texts("Contents/Key")); got != maxListed {
		t.Errorf("a page has %d keys", got)
	}
}
