package failure

import (
	"fmt"
	"time"

	"shoal/cluster/gossip"
	"shoal/cluster/osdmap"
)

// deadlockAfter is how long a report of a hang waits for a second reporter. It leaves the monitors time for
// several probes.
const deadlockAfter = 10 * time.Second

// breakDeadlock deals with two OSDs that cannot reach each other while everyone else reaches both. No second
// reporter will come, and the PGs that they share would wait for ever, so one of the two has to go down.
// An OSD that is alone in blaming several is taken to be the one at fault.
func (j *Judge) breakDeadlock(now time.Time) []Verdict {
	for _, accuser := range j.current.OSDs {
		blamed, overdue := j.hangsReportedBy(accuser, now)
		switch {
		case !overdue:
		case len(blamed) == 1:
			return []Verdict{{blamed[0].ID, blamed[0].UpFrom, fmt.Sprintf("%s cannot reach it, though others can", accuser.ID)}}
		default:
			return []Verdict{{accuser.ID, accuser.UpFrom, fmt.Sprintf("it cannot reach %d OSDs that others can", len(blamed))}}
		}
	}
	return nil
}

// hangsReportedBy relies on Review having dropped lapsed reports, and those of OSDs that are down.
func (j *Judge) hangsReportedBy(accuser osdmap.OSD, now time.Time) (blamed []osdmap.OSD, overdue bool) {
	name := accuser.ID.String()
	for _, osd := range j.current.OSDs {
		record := j.osds[osd.ID]
		if said := record.accusations[name]; said.reason == gossip.Hung {
			blamed = append(blamed, osd)
			overdue = overdue || min(now.Sub(said.since), now.Sub(record.settled)) >= deadlockAfter
		}
	}
	return blamed, overdue
}
