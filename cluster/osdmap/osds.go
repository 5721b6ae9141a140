package osdmap

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"shoal/crush"
)

// Disk describes a disk that joins the cluster.
type Disk struct {
	// ID is the id written on the disk itself.
	ID     string       `msgpack:"id"`
	Host   string       `msgpack:"host"`
	Class  string       `msgpack:"class"`
	Weight crush.Weight `msgpack:"weight"`
	// Path is the disk's directory on its host.
	Path string `msgpack:"path"`
}

// Boot is an OSD's request to be marked up.
type Boot struct {
	Disk     string `msgpack:"disk"`
	Instance uint64 `msgpack:"instance"`
	Addr     string `msgpack:"addr"`
	Gossip   string `msgpack:"gossip"`
	// Path is the disk's directory on its host.
	Path string `msgpack:"path"`
}

func (d *Draft) osd(id OSDID) (*OSD, error) {
	if !d.next.OSD(id).Exists() {
		return nil, fmt.Errorf("%s does not exist", id)
	}
	return &d.next.OSDs[id], nil
}

// AddOSD gives a disk an id, or returns the one that it has. The OSD stays down and out until it boots.
func (d *Draft) AddOSD(disk Disk) (OSDID, error) {
	if disk.ID == "" {
		return NoOSD, errors.New("the disk has no id")
	}
	if known := slices.IndexFunc(d.next.OSDs, func(osd OSD) bool { return osd.Disk == disk.ID }); known >= 0 {
		return OSDID(known), nil
	}
	// Ids are not reused, so that an id in a past interval always means the same OSD.
	id := OSDID(len(d.next.OSDs))
	if id >= MaxOSDs {
		return NoOSD, fmt.Errorf("the cluster has used all %d OSD ids", MaxOSDs)
	}
	grown, err := d.next.Crush.WithDevice(int32(id), disk.Weight, disk.Class, disk.Host)
	if err != nil {
		return NoOSD, err
	}
	d.next.Crush = grown
	d.next.OSDs = append(d.next.OSDs, OSD{ID: id, Disk: disk.ID, DiskSince: d.next.Epoch, Machine: disk.Host, WeightOnBoot: crush.One, PrimaryAffinity: crush.One, Path: disk.Path})
	d.note("%s added on host %q", id, disk.Host)
	return id, nil
}

// ReplaceDisk puts an empty disk under the id of a down OSD.
func (d *Draft) ReplaceDisk(id OSDID, disk string) error {
	osd, err := d.downOSD(id)
	if err != nil || osd.Disk == disk {
		return err
	}
	if disk == "" {
		return errors.New("the disk has no id")
	}
	osd.Disk, osd.DiskSince = disk, d.next.Epoch
	osd.Fullness, osd.Path, osd.DownCause = NotFull, "", ""
	d.note("%s has a new disk", id)
	return nil
}

// RemoveOSD forgets a down OSD. PGs stop waiting for it, as if it were lost.
func (d *Draft) RemoveOSD(id OSDID) error {
	osd, err := d.downOSD(id)
	if err != nil {
		return err
	}
	if _, placed := d.next.Crush.Device(int32(id)); placed {
		shrunk, err := d.next.Crush.WithoutDevice(int32(id))
		if err != nil {
			return err
		}
		d.useCrush(shrunk)
	}
	*osd = OSD{ID: id, DiskSince: osd.DiskSince, Ended: osd.Ended, UpFrom: osd.UpFrom, DownAt: osd.DownAt, LostAt: d.next.Epoch}
	d.note("%s removed", id)
	return nil
}

// PurgeOSD marks an OSD down and removes it, and its host too if that is then empty. One that is up must
// hold no PG.
func (d *Draft) PurgeOSD(id OSDID) error {
	osd, err := d.osd(id)
	if err != nil {
		return err
	}
	if osd.Up {
		for pg := range d.base.PGs() {
			if d.base.Place(pg).Has(id) {
				return fmt.Errorf("%s still holds pg %s: drain it first", id, pg)
			}
		}
	}
	// A rule may take the device, and a refusal must leave it up.
	if _, placed := d.next.Crush.Device(int32(id)); placed {
		if _, err := d.next.Crush.WithoutDevice(int32(id)); err != nil {
			return err
		}
	}
	host := d.next.Host(id)
	d.MarkDown(id, osd.UpFrom, "it is being removed")
	if err := d.RemoveOSD(id); err != nil {
		return err
	}
	if shrunk, err := d.next.Crush.WithoutBucket(host); err == nil {
		d.useCrush(shrunk)
		d.note("host %q removed with its last disk", host)
	}
	return nil
}

// MarkLost declares that a down OSD will not return, so that PGs stop waiting for what only it holds.
func (d *Draft) MarkLost(id OSDID) error {
	osd, err := d.downOSD(id)
	if err == nil && osd.LostAt < max(osd.DownAt, 1) {
		osd.LostAt = d.next.Epoch
		d.note("%s declared lost", id)
	}
	return err
}

func (d *Draft) downOSD(id OSDID) (*OSD, error) {
	osd, err := d.osd(id)
	if err == nil && osd.Up {
		return nil, fmt.Errorf("%s is up: stop it first", id)
	}
	return osd, err
}

// Boot marks an OSD up; epoch is the newest map that it has. Booting while marked up is a restart.
//
// A request from before the OSD's last change of state is dropped. So whenever up_from rises, the process
// behind the earlier up_from has either ended or seen itself marked down, and holds no read lease.
func (d *Draft) Boot(id OSDID, epoch Epoch, boot Boot) error {
	osd, err := d.osd(id)
	switch {
	case err != nil:
		return err
	case osd.Disk != boot.Disk:
		return fmt.Errorf("%s is disk %s, not disk %s", id, osd.Disk, boot.Disk)
	case d.next.Flags.Has(NoUp), epoch < max(osd.UpFrom, osd.DownAt, osd.DiskSince):
		return nil
	case osd.Instance == boot.Instance && osd.Ended:
		return nil
	}
	osd.Up, osd.Ended, osd.UpFrom = true, false, d.next.Epoch
	osd.Instance, osd.Addr, osd.Gossip = boot.Instance, boot.Addr, boot.Gossip
	osd.Path, osd.DownCause = cmp.Or(boot.Path, osd.Path), ""
	d.note("%s up", id)
	if osd.WeightOnBoot > 0 && !d.next.Flags.Has(NoIn) {
		osd.Weight, osd.WeightOnBoot = osd.WeightOnBoot, 0
		d.note("%s in", id)
	}
	return nil
}

// MarkDown marks an OSD down, if it is still in the life that began in upFrom. The nodown flag is for the
// caller to weigh: it stops failure reports, but not an operator or an OSD that is stopping.
func (d *Draft) MarkDown(id OSDID, upFrom Epoch, cause string) {
	if osd, err := d.osd(id); err == nil && osd.Up && osd.UpFrom == upFrom {
		osd.Up, osd.DownAt, osd.DownCause = false, d.next.Epoch, cause
		d.note("%s down: %s", id, cause)
	}
}

// MarkEnded marks an OSD down on proof that one of its processes serves no more: it said so, or its
// supervisor saw it exit. New primaries then need not wait out its read leases.
func (d *Draft) MarkEnded(id OSDID, instance uint64, cause string) {
	osd, err := d.osd(id)
	if err != nil || osd.Instance != instance || osd.Ended {
		return
	}
	osd.Ended = true
	if osd.Up {
		d.MarkDown(id, osd.UpFrom, cause)
	} else {
		osd.DownCause = cause
		d.note("%s has ended: %s", id, cause)
	}
}

// RaiseUpThru records that an OSD was alive in an epoch, and so may take writes in intervals that had
// begun by then.
func (d *Draft) RaiseUpThru(id OSDID, epoch Epoch) {
	osd, err := d.osd(id)
	if err == nil && osd.Up && osd.UpFrom <= epoch && epoch <= d.base.Epoch && osd.UpThru < epoch {
		osd.UpThru = epoch
		d.upThrus = append(d.upThrus, fmt.Sprintf("%s up_thru %d", id, epoch))
	}
}

// Reweight sets the share of its CRUSH weight that an OSD takes: zero marks it out, crush.One in.
func (d *Draft) Reweight(id OSDID, weight crush.Weight) error {
	osd, err := d.osd(id)
	if err != nil || (osd.Weight == weight && osd.WeightOnBoot == 0) {
		return err
	}
	if weight > crush.One {
		return errors.New("a reweight lies between 0 and 1")
	}
	osd.Weight, osd.WeightOnBoot = weight, 0
	switch weight {
	case 0:
		d.note("%s out", id)
	case crush.One:
		d.note("%s in", id)
	default:
		d.note("%s reweighted to %.4f", id, float64(weight)/float64(crush.One))
	}
	return nil
}

// SetPrimaryAffinity sets the share of its PGs that an OSD is willing to lead.
func (d *Draft) SetPrimaryAffinity(id OSDID, affinity crush.Weight) error {
	osd, err := d.osd(id)
	if err != nil || osd.PrimaryAffinity == affinity {
		return err
	}
	if affinity > crush.One {
		return errors.New("a primary affinity lies between 0 and 1")
	}
	osd.PrimaryAffinity = affinity
	d.note("%s has primary affinity %.4f", id, float64(affinity)/float64(crush.One))
	return nil
}

// MarkOutOverdue marks out the OSDs that have been down for the down-out interval, as far as mayMarkOut
// allows. downFor says how long an OSD has been down.
func (d *Draft) MarkOutOverdue(downFor func(OSDID) time.Duration) {
	interval := d.next.Duration(DownOutInterval)
	if interval == 0 || d.next.Flags.Has(NoOut) {
		return
	}
	for id := range d.next.OSDs {
		osd := &d.next.OSDs[id]
		if !osd.Up && osd.In() && osd.DownAt != d.next.Epoch && downFor(osd.ID) >= interval && d.next.mayMarkOut(osd.ID) {
			osd.Weight, osd.WeightOnBoot = 0, osd.Weight
			d.note("%s out: down for %s", osd.ID, interval)
		}
	}
}

// mayMarkOut keeps too few OSDs from staying in: when many fail together the cause is seldom their disks,
// and moving data would only fill the rest. One disk is always let go, and so is one machine of three or more.
func (m *Map) mayMarkOut(id OSDID) bool {
	type tally struct{ in, total float64 }
	var all, others tally
	home, hosts := m.Host(id), map[string]bool{}
	for _, osd := range m.OSDs {
		if !osd.Exists() {
			continue
		}
		var in float64
		host := m.Host(osd.ID)
		if osd.In() {
			in, hosts[host] = 1, true
		}
		if all = (tally{all.in + in, all.total + 1}); host != home {
			others = tally{others.in + in, others.total + 1}
		}
	}
	least := m.Value(MinInRatio)
	return all.in > 1 && (all.in == all.total || (all.in-1)/all.total >= least || (len(hosts) >= 3 && others.in/others.total >= least))
}

// DueOut returns the OSDs that will be marked out if they stay down.
func (m *Map) DueOut() (due []OSDID) {
	if !slices.ContainsFunc(m.OSDs, func(osd OSD) bool { return osd.In() && !osd.Up }) {
		return nil
	}
	trial := m.Draft()
	trial.MarkOutOverdue(func(OSDID) time.Duration { return m.Duration(DownOutInterval) })
	for id, osd := range trial.next.OSDs {
		if m.OSDs[id].In() && !osd.In() {
			due = append(due, osd.ID)
		}
	}
	return due
}
