package balance

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"shoal/cluster/osdmap"
	"shoal/crush"
)

var seeds = flag.Int("seeds", 2, "how many random clusters to balance for each kind of rule")

type cluster struct {
	testing.TB
	*osdmap.Map
}

func (c *cluster) check(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *cluster) edit(change func(*osdmap.Draft) error) {
	c.Helper()
	draft := c.Draft()
	c.check(change(draft))
	next, err := c.Apply(draft.Encode(time.Unix(1, 0)))
	c.check(err)
	c.Map = next
}

// newCluster has hosts in turn in each rack, and the first disk of each host is an ssd.
func newCluster(t testing.TB, racks, hosts, disks int, weight func() crush.Weight, rule string) *cluster {
	c := &cluster{t, osdmap.Empty("test")}
	c.edit(func(d *osdmap.Draft) error {
		for index := range hosts * disks {
			class := map[bool]string{true: "ssd", false: "hdd"}[index%disks == 0]
			id, err := d.AddOSD(osdmap.Disk{ID: fmt.Sprint(index), Host: fmt.Sprint("h", index/disks), Class: class, Weight: weight()})
			c.check(err)
			c.check(d.Boot(id, 1, osdmap.Boot{Disk: fmt.Sprint(index)}))
		}
		rules := d.Crush()
		for host := range hosts {
			var err error
			rules, err = rules.WithMove(fmt.Sprint("h", host), map[string]string{"rack": fmt.Sprint("r", host%racks), "root": "default"})
			c.check(err)
		}
		rules, err := crush.Parse(fmt.Appendf(slices.Clone(rules.Text()), "rule tested { id 1 %s }", rule))
		c.check(err)
		return d.EditCrush(rules, "test")
	})
	return c
}

func (c *cluster) addPool(pool osdmap.Pool) {
	pool.Name = fmt.Sprint("pool", len(c.Pools))
	c.edit(func(d *osdmap.Draft) error { _, err := d.CreatePool(pool); return err })
}

func (c *cluster) balance(limits Limits) (rounds int) {
	c.Helper()
	for plan := Plan(c.Map, limits); len(plan) > 0; plan = Plan(c.Map, limits) {
		c.edit(func(d *osdmap.Draft) error { d.Except("test", plan...); return nil })
		for _, made := range plan {
			if made.OSDs != nil && !slices.Equal(c.Raw(made.PG), made.OSDs) {
				c.Fatalf("the map dropped %v", made)
			}
		}
		if rounds++; rounds > 2000 {
			c.Fatal("the plans do not end")
		}
	}
	return rounds
}

// groups returns the sizes of the groups that a set forms under buckets of a type, smallest first.
func (c *cluster) groups(set []osdmap.OSDID, typeName string) (sizes []int) {
	counts := map[string]int{}
	for _, id := range osdmap.Members(set) {
		name, _ := c.Crush.Ancestor(int32(id), typeName)
		counts[name]++
	}
	for _, count := range counts {
		sizes = append(sizes, count)
	}
	slices.Sort(sizes)
	return sizes
}

func (c *cluster) class(id osdmap.OSDID) string {
	device, _ := c.Crush.Device(int32(id))
	return device.Class
}

func (c *cluster) expectEven() {
	c.Helper()
	for id, share := range Shares(c.Map) {
		if !share.Even {
			c.Errorf("osd.%d is not even: %+v", id, share)
		}
	}
}

// expectNearlyEven is for a rule that moves copies in pairs, and so may leave an OSD one PG further out.
func (c *cluster) expectNearlyEven() {
	c.Helper()
	pools, total := survey(c.Map)
	for id := range osdmap.OSDID(len(c.OSDs)) {
		if total.excess(id, 0) > 1 || slices.ContainsFunc(pools, func(p *pool) bool { return p.excess(id, 0) > 1 }) {
			c.Errorf("%s has %d PGs for a share of %v, or is off in one pool", id, total.count[id], total.fair[id])
		}
	}
}

const byHost = "step take default step chooseleaf %s 0 type host step emit"

// shapes pairs rules with what they promise, said without the code that the balancer uses.
var shapes = []struct {
	name, rule string
	pool       osdmap.Pool
	kept       func(c *cluster, set []osdmap.OSDID) bool
}{
	{"disks", "type replicated step take default step choose firstn 0 type osd step emit", osdmap.Pool{Size: 3},
		func(c *cluster, set []osdmap.OSDID) bool { return len(c.groups(set, "osd")) == len(set) }},
	{"hosts", "type replicated " + fmt.Sprintf(byHost, "firstn"), osdmap.Pool{Size: 3},
		func(c *cluster, set []osdmap.OSDID) bool { return len(c.groups(set, "host")) == len(set) }},
	{"shards", "type erasure step set_choose_tries 200 " + fmt.Sprintf(byHost, "indep"), osdmap.Pool{Erasure: osdmap.Erasure{K: 3, M: 2}},
		func(c *cluster, set []osdmap.OSDID) bool { return len(c.groups(set, "host")) == 5 }},
	{"class", "type replicated step take default class hdd step chooseleaf firstn 0 type rack step emit", osdmap.Pool{Size: 2},
		func(c *cluster, set []osdmap.OSDID) bool {
			return len(c.groups(set, "rack")) == 2 && c.class(set[0]) == "hdd" && c.class(set[1]) == "hdd"
		}},
	{"two in each of two racks", "type replicated step take default step choose firstn 2 type rack step chooseleaf firstn 2 type host step emit", osdmap.Pool{Size: 4},
		func(c *cluster, set []osdmap.OSDID) bool {
			return slices.Equal(c.groups(set, "rack"), []int{2, 2}) && len(c.groups(set, "host")) == 4
		}},
	{"an ssd and then disks", "type replicated step take default class ssd step chooseleaf firstn 1 type host step emit " +
		"step take default class hdd step chooseleaf firstn -1 type host step emit", osdmap.Pool{Size: 3},
		func(c *cluster, set []osdmap.OSDID) bool {
			return c.class(set[0]) == "ssd" && c.class(set[1]) == "hdd" && c.class(set[2]) == "hdd" && c.Host(set[1]) != c.Host(set[2])
		}},
}

func TestRandomClustersEndEvenAndKeepTheirRules(t *testing.T) {
	for _, shape := range shapes {
		for seed := range *seeds {
			t.Run(fmt.Sprintf("%s/seed=%d", shape.name, seed), func(t *testing.T) {
				random := rand.New(rand.NewPCG(uint64(seed), 0))
				hosts := 9 + random.IntN(4)
				c := newCluster(t, 3, hosts, 2+random.IntN(3), func() crush.Weight { return crush.One + crush.Weight(random.IntN(4))*crush.One/2 }, shape.rule)
				for range 1 + random.IntN(3) {
					pool := shape.pool
					pool.Rule, pool.PGNum = 1, uint32(8+random.IntN(250))
					c.addPool(pool)
				}
				expectKept := func(when string) {
					for _, exception := range c.Exceptions() {
						out := slices.ContainsFunc(exception.OSDs, func(id osdmap.OSDID) bool { return !c.OSD(id).In() })
						if out || !shape.kept(c, exception.OSDs) {
							t.Fatalf("%s: %v breaks the rule; CRUSH says %d", when, exception, c.Crushed(exception.PG))
						}
					}
				}
				for range 3 {
					c.balance(Limits{Moves: 1 + random.IntN(100)})
					expectKept("balanced")
					if shape.pool.Size == 4 {
						c.expectNearlyEven()
					} else {
						c.expectEven()
					}
					c.edit(func(d *osdmap.Draft) (err error) {
						id, rules := osdmap.OSDID(random.IntN(len(c.OSDs))), d.Crush()
						switch random.IntN(4) {
						case 0:
							return d.Reweight(id, crush.Weight(random.IntN(2))*crush.One/2)
						case 1:
							rules, err = rules.WithWeight(id.String(), 0)
						case 2:
							rules, err = rules.WithMove(id.String(), map[string]string{"host": fmt.Sprint("h", random.IntN(hosts))})
						case 3:
							rules, err = rules.WithMove(c.Host(id), map[string]string{"rack": fmt.Sprint("r", random.IntN(3))})
						}
						c.check(err)
						return d.EditCrush(rules, "test")
					})
					expectKept("after a change")
					if !c.roomy() {
						return
					}
				}
			})
		}
	}
}

// roomy reports whether CRUSH still finds a place for every copy.
func (c *cluster) roomy() bool {
	return !slices.ContainsFunc(slices.Collect(c.PGs()), func(pg osdmap.PGID) bool { return osdmap.Filled(c.Crushed(pg)) < c.Pool(pg.Pool).Size })
}

func one() crush.Weight { return crush.One }

func TestSharesFollowTheWeightsAsFarAsTheRuleAllows(t *testing.T) {
	weights := []crush.Weight{1, 1, 1, 3, 1, 1, 20, 20}
	c := newCluster(t, 1, 4, 2, func() (w crush.Weight) { w, weights = weights[0]*crush.One, weights[1:]; return w }, shapes[1].rule)
	c.addPool(osdmap.Pool{Rule: 1, PGNum: 512})
	c.balance(Limits{Moves: 100})
	// The last host has a copy of everything, and the others divide the other two by weight.
	counts := make([]float64, 8)
	for pg := range c.PGs() {
		for _, id := range c.Raw(pg) {
			counts[id]++
		}
	}
	for id, fair := range []float64{128, 128, 128, 384, 128, 128, 256, 256} {
		if math.Abs(counts[id]-fair) > 0.05*fair {
			t.Errorf("osd.%d has %v PGs, and its share is %v", id, counts[id], fair)
		}
	}
}

func TestAPlanKeepsWithinItsLimits(t *testing.T) {
	c := newCluster(t, 1, 10, 2, one, shapes[1].rule)
	c.addPool(osdmap.Pool{Rule: 1, PGNum: 256})
	limits := Limits{
		Moves: 1000, Objects: 45, Contents: func(osdmap.PGID) (int64, uint64) { return 10, 100 },
		Room: func(id osdmap.OSDID) uint64 { return uint64(id%2) * 150 },
	}
	before, plan := c.Map, Plan(c.Map, limits)
	c.edit(func(d *osdmap.Draft) error { d.Except("test", plan...); return nil })
	if moved := osdmap.Moved(before, c.Map, func(osdmap.PGID) uint64 { return 10 }); moved.MovedBytes != 40 {
		t.Errorf("%d objects move, want the 40 that fit in the bound", moved.MovedBytes)
	}
	taken := map[osdmap.OSDID]int{}
	for _, exception := range plan {
		if !slices.Equal(c.Place(exception.PG).Acting, before.Raw(exception.PG)) {
			t.Errorf("pg %s is not served where its data is", exception.PG)
		}
		for _, id := range exception.OSDs {
			if !slices.Contains(before.Raw(exception.PG), id) {
				if taken[id]++; id%2 == 0 || taken[id] > 1 {
					t.Errorf("%s gets more than it has room for", id)
				}
			}
		}
	}
	if limits.Objects = 0; len(Plan(c.Map, limits)) != 1 {
		t.Error("a PG that is larger than the bound never moves")
	}
}

func TestAnOSDThatGoesOutMovesOnlyItsOwnCopies(t *testing.T) {
	c := newCluster(t, 1, 8, 1, one, shapes[0].rule)
	c.addPool(osdmap.Pool{Rule: 1, PGNum: 128})
	c.balance(Limits{Moves: 100})
	balanced := c.Map
	for id := range osdmap.OSDID(8) {
		c.Map = balanced
		c.edit(func(d *osdmap.Draft) error { return d.Reweight(id, 0) })
		for pg := range c.PGs() {
			if was := balanced.Raw(pg); !slices.Contains(was, id) && !slices.Equal(slices.Sorted(slices.Values(was)), slices.Sorted(slices.Values(c.Raw(pg)))) {
				t.Errorf("without %s, pg %s moves from %d to %d", id, pg, was, c.Raw(pg))
			}
		}
	}
}

func TestAThousandOSDsAreEvenInAFewRounds(t *testing.T) {
	c := newCluster(t, 10, 100, 10, one, shapes[1].rule)
	c.addPool(osdmap.Pool{Rule: 1, PGNum: 8192})
	if rounds := c.balance(Limits{Moves: 1024}); rounds > 3 {
		t.Errorf("it took %d rounds", rounds)
	}
	c.expectEven()
}

func BenchmarkAThousandOSDs(b *testing.B) {
	c := newCluster(b, 10, 100, 10, one, shapes[1].rule)
	c.addPool(osdmap.Pool{Rule: 1, PGNum: 32768})
	limits := Limits{Moves: 1024}
	Shares(c.Map)
	b.Run("uneven", func(b *testing.B) {
		for b.Loop() {
			Plan(c.Map, limits)
		}
	})
	rounds := c.balance(limits)
	c.expectEven()
	b.Run("even", func(b *testing.B) {
		for b.Loop() {
			Plan(c.Map, limits)
		}
		b.ReportMetric(float64(rounds), "rounds")
		b.ReportMetric(float64(len(c.Exceptions())), "exceptions")
	})
}
