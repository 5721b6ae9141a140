package monclient

import (
	"context"
	"time"

	"shoal/cluster/osdmap"
	"shoal/crush"
)

// SetConfigFor changes a setting for the daemons that who names: "global", "osd" or "osd.3", say.
func (c *Client) SetConfigFor(ctx context.Context, who, name, value string) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbSetConfig, Daemon: who, Key: name, Value: value})
}

// UnsetConfig undoes SetConfigFor.
func (c *Client) UnsetConfig(ctx context.Context, who, name string) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbUnsetConfig, Daemon: who, Key: name})
}

// SetQuota sets a pool's "max_bytes" or "max_objects". Zero is no limit.
func (c *Client) SetQuota(ctx context.Context, pool, key string, limit uint64) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbSetQuota, Pool: osdmap.Pool{Name: pool}, Key: key, Limit: limit})
}

// RenamePool gives a pool another name. If that is taken, the error is osdmap.ErrPoolExists.
func (c *Client) RenamePool(ctx context.Context, name, to string) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbRenamePool, Pool: osdmap.Pool{Name: name}, Value: to})
}

// RemovePoolIn removes the pool with an id, and all its objects, or fails with ErrNotFound. Unless session is
// zero, it must still be live when the change is made, or the error is ErrSessionEnded; and the pool must then
// have no named snapshot, or it is osdmap.ErrSnapshotExists.
func (c *Client) RemovePoolIn(ctx context.Context, pool osdmap.PoolID, session osdmap.SessionID) (osdmap.Epoch, error) {
	answer, err := c.call(ctx, Call{Verb: VerbRemovePoolIn, Pool: osdmap.Pool{ID: pool}, Session: session}, nil)
	return answer.Epoch, sessionError(answer, err)
}

// PurgeOSD marks an OSD down and forgets it, and its host too if that is then empty. One that is up must hold no PG.
func (c *Client) PurgeOSD(ctx context.Context, osd osdmap.OSDID) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbPurgeOSD, OSD: osd})
}

// CrushEdit holds the arguments of the verbs that edit the CRUSH map.
type CrushEdit struct {
	Name string `json:"name"`
	// Type is that of a new bucket, or the failure domain of a new rule.
	Type     string            `json:"type,omitempty"`
	Location map[string]string `json:"location,omitempty"`
	Weight   crush.Weight      `json:"weight,omitempty"`
	Root     string            `json:"root,omitempty"`
	Class    string            `json:"class,omitempty"`
}

// EditCrush makes the edit that one of the VerbCrush verbs names.
func (c *Client) EditCrush(ctx context.Context, verb Verb, edit CrushEdit) (osdmap.Epoch, error) {
	_, epoch, err := invoke[struct{}](ctx, c, Call{Verb: verb}, edit)
	return epoch, err
}

// ReweightCrush sets an OSD's CRUSH weight.
func (c *Client) ReweightCrush(ctx context.Context, osd osdmap.OSDID, weight crush.Weight) (osdmap.Epoch, error) {
	return c.EditCrush(ctx, VerbCrushReweight, CrushEdit{Name: osd.String(), Weight: weight})
}

// Verdict says whether something may be done to some OSDs.
type Verdict struct {
	OK bool `json:"ok"`
	// Pending says that the answer is no only for want of reports from the newest epoch.
	Pending bool   `json:"pending"`
	Reason  string `json:"reason"`
	// NumPGs counts the PGs that stand in the way, and PGs lists the first of them.
	NumPGs int      `json:"num_pgs"`
	PGs    []string `json:"pgs"`
}

// OKToStop says whether every PG would keep serving if the OSDs stopped together.
func (c *Client) OKToStop(ctx context.Context, osds []osdmap.OSDID) (Verdict, error) {
	return c.verdict(ctx, VerbOKToStop, osds)
}

// SafeToDestroy says whether every PG has all its copies on other OSDs.
func (c *Client) SafeToDestroy(ctx context.Context, osds []osdmap.OSDID) (Verdict, error) {
	return c.verdict(ctx, VerbSafeToDestroy, osds)
}

// verdictPatience lets the reports that follow a new map or a new leader come in.
const verdictPatience = 3 * time.Second

func (c *Client) verdict(ctx context.Context, verb Verb, osds []osdmap.OSDID) (Verdict, error) {
	for began := time.Now(); ; {
		verdict, _, err := invoke[Verdict](ctx, c, Call{Verb: verb}, osds)
		if err != nil || !verdict.Pending || time.Since(began) > verdictPatience {
			return verdict, err
		}
		select {
		case <-time.After(2 * retryPause):
		case <-ctx.Done():
			return verdict, nil
		}
	}
}
