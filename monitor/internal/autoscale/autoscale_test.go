package autoscale

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/crush"
)

const disk = 1000

type pool struct {
	osdmap.Pool
	stored uint64
}

// review has disks of 1,000 bytes, of which the first ten are ssds that rule 1 takes.
func review(t *testing.T, osds int, pools ...pool) []monclient.PoolScale {
	t.Helper()
	empty := osdmap.Empty("test")
	draft := empty.Draft()
	var errs error
	for index := range osds {
		_, err := draft.AddOSD(osdmap.Disk{ID: fmt.Sprint(index), Host: "host", Weight: crush.One, Class: map[bool]string{true: "ssd"}[index < 10]})
		errs = errors.Join(errs, err)
	}
	rules, _, err := draft.Crush().WithRule("fast", "default", "osd", "ssd", false)
	errs = errors.Join(errs, err, draft.EditCrush(rules, "test"))
	for index, p := range pools {
		p.Name = fmt.Sprint(index)
		_, err := draft.CreatePool(p.Pool)
		errs = errors.Join(errs, err)
	}
	current, err := empty.Apply(draft.Encode(time.Unix(1, 0)))
	if err = errors.Join(errs, err); err != nil {
		t.Fatal(err)
	}
	return Review(current, Facts{Stored: func(p *osdmap.Pool) uint64 { return pools[p.ID-1].stored }, Capacity: func(osdmap.OSDID) uint64 { return disk }})
}

func TestRounding(t *testing.T) {
	for ideal, want := range map[float64]uint32{0: 1, 1: 1, 3: 4, 64: 64, 85: 64, 86: 128, 127: 128, 133.3: 128, 6666.7: 8192, 1e12: osdmap.MaxPGsPerPool} {
		if got := round(ideal); got != want {
			t.Errorf("%v is rounded to %d, want %d", ideal, got, want)
		}
	}
}

func TestCounts(t *testing.T) {
	with := func(pgs uint32, scaling osdmap.Scaling, stored uint64) pool {
		return pool{osdmap.Pool{PGNum: pgs, Scaling: scaling}, stored}
	}
	var none osdmap.Scaling
	whole := osdmap.Scaling{TargetRatio: 1}
	for name, c := range map[string]struct {
		osds  int
		pools []pool
		// want has the best count of each pool, negated if the pool is to be left as it is.
		want []int
	}{
		"a full pool":                    {200, []pool{with(32, none, 200*disk/3)}, []int{8192}},
		"a pool that will be":            {200, []pool{with(32, whole, 0)}, []int{8192}},
		"off by three, and by more":      {12, []pool{with(43, whole, 0), with(42, whole, 0), with(384, whole, 0), with(385, whole, 0)}, []int{-128, 128, -128, 128}},
		"shards count by their overhead": {60, []pool{{osdmap.Pool{PGNum: 8, Erasure: osdmap.Erasure{K: 4, M: 2}}, 20 * disk}}, []int{512}},
		"ratios share what bytes leave":  {100, []pool{with(8, osdmap.Scaling{TargetBytes: 25 * disk}, 0), with(8, osdmap.Scaling{TargetRatio: 3}, 0), with(8, whole, 0)}, []int{2048, 512, 256}},
		"the ratio wins":                 {100, []pool{with(8, osdmap.Scaling{TargetBytes: 30 * disk, TargetRatio: 1}, 0), with(8, osdmap.Scaling{TargetRatio: 99}, 0)}, []int{32, 4096}},
		"use beyond the target counts":   {100, []pool{with(8, osdmap.Scaling{TargetBytes: 1}, 15*disk)}, []int{2048}},
		"each subtree has its own":       {100, []pool{{osdmap.Pool{PGNum: 8, Rule: 1, Scaling: whole}, 0}, with(8, whole, 0)}, []int{256, 4096}},
		"pg_num_min":                     {4, []pool{with(256, osdmap.Scaling{PGNumMin: 20}, 0), with(16, osdmap.Scaling{PGNumMin: 20}, 0), with(64, none, 0)}, []int{20, 20, 8}},
		"a trial cluster stays":          {4, []pool{with(64, osdmap.DefaultScaling(), 0), with(64, osdmap.DefaultScaling(), 4*disk/3)}, []int{-32, -128}},
		"overcommitted":                  {12, []pool{with(8, osdmap.Scaling{TargetBytes: 1 << 40}, 0)}, []int{512}},
	} {
		for index, scale := range review(t, c.osds, c.pools...) {
			got := int(scale.BestPGNum)
			if !scale.WouldAdjust {
				got = -got
			}
			if got != c.want[index] || scale.Overcommitted != (name == "overcommitted") {
				t.Errorf("%s: want %d, got %+v", name, c.want[index], scale)
			}
		}
	}
}
