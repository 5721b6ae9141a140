package monitor

import (
	"cmp"
	"fmt"
	"math/bits"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/crush"
)

const (
	maxCallID = 64
	// maxText bounds the ids, names and causes that a call puts into the map.
	maxText = 255
)

// change makes one call's edit to a draft of base, and fills in the ids that the caller gets back.
type change func(base *osdmap.Map, draft *osdmap.Draft, answer *monclient.Answer) error

func init() {
	verbs[monclient.VerbReportExit] = verb{func(r request) bool { return isOSD(r.peer, r.call.OSD) }, serveEdit}
}

// serveEdit serves the verbs that only edit the map, and refuses those that nobody knows.
func serveEdit(o *office, r request, answer *monclient.Answer) (any, error) {
	change, err := changeFor(r.call, r.payload)
	if err != nil {
		return nil, err
	}
	return nil, o.propose(r, answer, change)
}

// changeFor does the work that needs no map, such as parsing, before the call holds up an epoch.
func changeFor(call monclient.Call, payload string) (change, error) {
	if call.Verb == monclient.VerbSetCrush {
		replacement, err := crush.Parse([]byte(payload))
		return func(_ *osdmap.Map, draft *osdmap.Draft, _ *monclient.Answer) error {
			return draft.SetCrush(replacement)
		}, err
	}
	if max(len(call.Disk.ID), len(call.Disk.Host), len(call.Disk.Class)) > maxText {
		return nil, fmt.Errorf("a disk's id, host and class have at most %d bytes each", maxText)
	}
	call.Disk.Path = plainCause(call.Disk.Path)
	return func(base *osdmap.Map, draft *osdmap.Draft, answer *monclient.Answer) error {
		return edit(call, base, draft, answer)
	}, nil
}

func edit(call monclient.Call, base *osdmap.Map, draft *osdmap.Draft, answer *monclient.Answer) (err error) {
	switch call.Verb {
	case monclient.VerbAddOSD:
		answer.OSD, err = draft.AddOSD(call.Disk)
	case monclient.VerbRemovePool:
		err = draft.RemovePool(call.Pool.Name)
	case monclient.VerbRemovePoolIn:
		err = removePoolIn(call, draft)
	case monclient.VerbRenamePool:
		err = draft.RenamePool(call.Pool.Name, call.Value)
	case monclient.VerbSetQuota:
		err = draft.SetQuota(call.Pool.Name, call.Key, call.Limit)
	case monclient.VerbSetConfig:
		err = draft.SetFor(cmp.Or(call.Daemon, osdmap.Global), call.Key, call.Value)
	case monclient.VerbUnsetConfig:
		err = draft.Unset(cmp.Or(call.Daemon, osdmap.Global), call.Key)
	case monclient.VerbSetFlag, monclient.VerbUnsetFlag:
		if bits.OnesCount32(uint32(call.Flags)) != 1 || call.Flags.String() == "" {
			return fmt.Errorf("%#x is not one of the flags that this monitor knows", uint32(call.Flags))
		}
		draft.SetFlag(call.Flags, call.Verb == monclient.VerbSetFlag)
	default:
		err = editOSD(call, base.OSD(call.OSD), draft)
	}
	return err
}

func removePoolIn(call monclient.Call, draft *osdmap.Draft) error {
	if call.Session != 0 && !draft.SessionLive(call.Session) {
		return refuse(monclient.RefusalSessionEnded, "session %d has ended", call.Session)
	}
	name, found := draft.PoolName(call.Pool.ID)
	if !found {
		return refuse(monclient.RefusalNotFound, "there is no pool with id %d", call.Pool.ID)
	}
	// To a mount the pool looks empty, and only a command that asks first may take snapshots with it.
	if call.Session != 0 && len(draft.Preview().PoolSnapIDs(call.Pool.ID)) > 0 {
		return refuse(monclient.RefusalSnapshotExists, "pool %q has snapshots: remove them first, or run `shoal osd pool rm`", name)
	}
	return draft.RemovePool(name)
}

func editOSD(call monclient.Call, osd osdmap.OSD, draft *osdmap.Draft) error {
	var missing error
	if !osd.Exists() {
		missing = fmt.Errorf("%s does not exist", osd.ID)
	}
	switch call.Verb {
	case monclient.VerbReplaceDisk:
		return draft.ReplaceDisk(osd.ID, call.Disk.ID)
	case monclient.VerbRemoveOSD:
		return draft.RemoveOSD(osd.ID)
	case monclient.VerbPurgeOSD:
		return draft.PurgeOSD(osd.ID)
	case monclient.VerbReweight:
		return draft.Reweight(osd.ID, call.Weight)
	case monclient.VerbMarkIn:
		if osd.In() {
			return draft.Reweight(osd.ID, osd.Weight)
		}
		return draft.Reweight(osd.ID, crush.One)
	case monclient.VerbMarkLost:
		return draft.MarkLost(osd.ID)
	case monclient.VerbPrimaryAffinity:
		return draft.SetPrimaryAffinity(osd.ID, call.Weight)
	case monclient.VerbMarkDown:
		draft.MarkDown(osd.ID, osd.UpFrom, "the operator said so")
		return missing
	case monclient.VerbReportExit:
		draft.MarkEnded(osd.ID, call.Instance, plainCause(call.Value))
		return missing
	}
	return fmt.Errorf("this monitor does not know the call %.64q: it may run an older Shoal", call.Verb)
}

func plainCause(cause string) string { return plainText(cause, maxText) }
