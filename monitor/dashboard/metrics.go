package dashboard

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"shoal/cluster/monclient"
	"shoal/cluster/wire"
	"shoal/monitor/live"
)

// metrics answers a scrape. With no quorum it still succeeds, and has shoal_up alone.
func (s *server) metrics(w http.ResponseWriter, r *http.Request) {
	snapshot, err := s.observe(r.Context())
	registry := prometheus.NewRegistry()
	var all samples
	all.gauge("up", "Whether the lead monitor answered.", bit(err == nil))
	if err == nil {
		all.addCluster(snapshot.Status)
		all.addPools(snapshot.Pools)
		all.addOSDs(snapshot.Tree)
	}
	registry.MustRegister(all)
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, r)
}

// samples is the content of one scrape. Labels are given as names and values in turn.
type samples []prometheus.Metric

// Describe sends nothing, which tells the registry to expect any metric.
func (samples) Describe(chan<- *prometheus.Desc) {}

func (all samples) Collect(out chan<- prometheus.Metric) {
	for _, sample := range all {
		out <- sample
	}
}

func describe(name, help string, labels []string) *prometheus.Desc {
	values := prometheus.Labels{}
	for pair := range slices.Chunk(labels, 2) {
		values[pair[0]] = strings.ToValidUTF8(pair[1], "\uFFFD")
	}
	return prometheus.NewDesc("shoal_"+name, help, nil, values)
}

func (all *samples) gauge(name, help string, value float64, labels ...string) {
	*all = append(*all, prometheus.MustNewConstMetric(describe(name, help, labels), prometheus.GaugeValue, value))
}

func (all *samples) counter(name, help string, value uint64, labels ...string) {
	*all = append(*all, prometheus.MustNewConstMetric(describe(name, help, labels), prometheus.CounterValue, float64(value)))
}

func (all *samples) histogram(name, help string, requests wire.Histogram, labels ...string) {
	buckets, below := map[float64]uint64{}, uint64(0)
	for index, bound := range wire.LatencyBounds {
		below += requests.Counts[index]
		buckets[bound.Seconds()] = below
	}
	*all = append(*all, prometheus.MustNewConstHistogram(describe(name, help, labels), requests.Count(), requests.Sum.Seconds(), buckets))
}

func bit(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}

func severity(status string) float64 {
	return float64(slices.Index([]string{monclient.HealthOK, monclient.HealthWarn, monclient.HealthErr}, status))
}

func (all *samples) addCluster(status *monclient.Status) {
	all.gauge("health_status", "0 for HEALTH_OK, 1 for HEALTH_WARN, 2 for HEALTH_ERR.", severity(status.Health.Status))
	for code, check := range status.Health.Checks {
		all.gauge("health_check", "A failing health check: 1 for a warning, 2 for an error.", severity(check.Severity), "code", code)
	}
	for _, monitor := range status.Monitors {
		all.gauge("mon_in_quorum", "Whether the monitor is in the quorum.", bit(monitor.InQuorum), "mon", monitor.Name)
		all.gauge("mon_leader", "Whether the monitor leads.", bit(monitor.Name == status.Leader), "mon", monitor.Name)
	}
	all.gauge("osdmap_epoch", "The epoch of the newest OSD map.", float64(status.OSDMap.Epoch))
	if survival := status.Survival; survival.Known {
		const help = "How many disks or hosts could go at once with no data lost."
		all.gauge("survivable_losses", help, float64(survival.Disks), "of", "disk")
		all.gauge("survivable_losses", help, float64(survival.Hosts), "of", "host")
	}

	pgs := status.PGMap
	all.gauge("used_bytes", "Disk space in use, every copy included.", float64(pgs.BytesUsed))
	all.gauge("capacity_bytes", "Disk space, used and free.", float64(pgs.BytesTotal))
	all.gauge("degraded_copies", "Copies and shards of objects that exist nowhere.", float64(pgs.DegradedObjects))
	all.gauge("misplaced_copies", "Copies and shards of objects that are on the wrong OSD.", float64(pgs.MisplacedObjects))
	all.gauge("unfound_objects", "Objects whose newest version no running OSD has.", float64(pgs.UnfoundObjects))
	all.gauge("pgs", "Placement groups.", float64(pgs.NumPGs))
	// Every condition is present even at zero, so that rules and graphs need not allow for absence.
	for condition := range strings.SplitSeq((^wire.PGState(0)).String()+"+"+wire.PGState(0).String(), "+") {
		count := 0
		for _, state := range pgs.PGsByState {
			if slices.Contains(strings.Split(state.StateName, "+"), condition) {
				count += state.Count
			}
		}
		all.gauge("pgs_in_state", "Placement groups whose state includes this word.", float64(count), "state", condition)
	}
}

func (all *samples) addPools(pools []live.Pool) {
	for _, pool := range pools {
		labels := []string{"pool", pool.Name, "id", fmt.Sprint(pool.ID)}
		all.gauge("pool_objects", "Objects in the pool.", float64(pool.Objects), labels...)
		all.gauge("pool_clones", "Objects that only snapshots hold.", float64(pool.Clones), labels...)
		all.gauge("pool_stored_bytes", "What the pool holds, counting one copy.", float64(pool.UsedBytes), labels...)
		all.gauge("pool_used_bytes", "What the pool holds, with its copies or parity.", float64(pool.RawBytes), labels...)
		all.gauge("pool_pgs", "Placement groups in the pool.", float64(len(pool.Phases)), labels...)
		all.gauge("pool_snapshots", "Snapshots of the pool, and of files and volumes in it.", float64(pool.Snapshots), labels...)
		all.gauge("pool_available_bytes", "What the pool could still take, counting one copy.", float64(pool.AvailBytes), labels...)
		all.gauge("pool_quota_bytes", "The pool's quota; 0 is none.", float64(pool.QuotaBytes), labels...)
	}
}

func (all *samples) addOSDs(tree []live.Node) {
	// A device may be in several buckets.
	seen := map[string]bool{}
	for _, node := range tree {
		osd := node.OSD
		if osd == nil || seen[osd.Name] {
			continue
		}
		seen[osd.Name] = true
		labels := []string{"osd", osd.Name, "host", osd.Host}
		all.gauge("osd_up", "Whether the OSD is running.", bit(osd.Up), labels...)
		all.gauge("osd_in", "Whether the OSD is given data.", bit(osd.In), labels...)
		all.gauge("osd_pgs", "Placement groups on the OSD.", float64(osd.PGs), labels...)
		// Zeros from a new leader that has had no report would look like a restart, and then like a burst.
		if !osd.Reported {
			continue
		}
		counters := osd.Counters
		all.gauge("osd_used_bytes", "Space that the OSD uses.", float64(osd.UsedBytes), labels...)
		all.gauge("osd_capacity_bytes", "The OSD's space, used and free.", float64(osd.TotalBytes), labels...)
		all.gauge("osd_slow_operations", "Operations that have waited too long.", float64(osd.SlowOps), labels...)
		all.counter("osd_read_bytes_total", "Bytes that clients read from this primary.", counters.ReadBytes, labels...)
		all.counter("osd_written_bytes_total", "Bytes that clients wrote to this primary.", counters.WrittenBytes, labels...)
		all.counter("osd_recovered_bytes_total", "Bytes that the OSD received by recovery and backfill.", counters.RecoveredBytes, labels...)
		all.counter("osd_repaired_objects_total", "Damaged objects that this primary repaired.", counters.RepairedObjects, labels...)
		all.histogram("osd_read_duration_seconds", "How long this primary took over reads.", counters.ReadLatency, labels...)
		all.histogram("osd_write_duration_seconds", "How long this primary took over writes.", counters.WriteLatency, labels...)
	}
}
