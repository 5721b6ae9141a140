package monclient

import (
	"context"
	"encoding/json"
	"fmt"

	"shoal/cluster/osdmap"
	"shoal/crush"
)

// Map returns the newest map.
func (c *Client) Map(ctx context.Context) (*osdmap.Map, error) { return c.MapAt(ctx, 0) }

// MapAt returns the map of an epoch; zero means the newest. The error is ErrNotFound for an epoch that has
// been trimmed or has not come yet.
func (c *Client) MapAt(ctx context.Context, epoch osdmap.Epoch) (*osdmap.Map, error) {
	answer, err := c.call(ctx, Call{Verb: VerbMap, Epoch: epoch}, nil)
	if err != nil {
		return nil, err
	}
	return osdmap.Decode(answer.payload)
}

// Status returns the state of the cluster.
func (c *Client) Status(ctx context.Context) (*Status, error) {
	return report[*Status](ctx, c, Call{Verb: VerbStatus})
}

// PGStats returns every PG, in order. A long list is fetched in pages, which may come from different epochs.
func (c *Client) PGStats(ctx context.Context) ([]PGStat, error) {
	all := []PGStat{}
	for call := (Call{Verb: VerbPGStats}); ; call.From.Seed++ {
		page, err := report[[]PGStat](ctx, c, call)
		if err != nil {
			return nil, err
		}
		all = append(all, page...)
		if len(page) < PGStatsPerAnswer {
			return all, nil
		}
		if call.From, err = osdmap.ParsePGID(page[len(page)-1].PGID); err != nil {
			return nil, err
		}
	}
}

// OSDUsage returns the space on every OSD, in order of id.
func (c *Client) OSDUsage(ctx context.Context) ([]OSDUsage, error) {
	return report[[]OSDUsage](ctx, c, Call{Verb: VerbOSDUsage})
}

// PoolUsage returns the space of a pool. The error is ErrNotFound if there is no such pool.
func (c *Client) PoolUsage(ctx context.Context, pool osdmap.PoolID) (PoolUsage, error) {
	return report[PoolUsage](ctx, c, Call{Verb: VerbPoolUsage, Pool: osdmap.Pool{ID: pool}})
}

// Usage returns the space of the cluster and of every pool.
func (c *Client) Usage(ctx context.Context) (Usage, error) {
	return report[Usage](ctx, c, Call{Verb: VerbUsage})
}

// PGStates returns the state of every PG, from one epoch. It costs far less than PGStats.
func (c *Client) PGStates(ctx context.Context) (PGStates, error) {
	return report[PGStates](ctx, c, Call{Verb: VerbPGStates})
}

func report[T any](ctx context.Context, c *Client, call Call) (T, error) {
	result, _, err := invoke[T](ctx, c, call, nil)
	return result, err
}

// invoke makes a call whose arguments, unless nil, and result are JSON.
func invoke[T any](ctx context.Context, c *Client, call Call, args any) (result T, _ osdmap.Epoch, err error) {
	var payload []byte
	if args != nil {
		if payload, err = json.Marshal(args); err != nil {
			return result, 0, err
		}
	}
	answer, err := c.call(ctx, call, payload)
	if err != nil || len(answer.payload) == 0 {
		return result, answer.Epoch, err
	}
	if err := json.Unmarshal(answer.payload, &result); err != nil {
		return result, 0, fmt.Errorf("reading the monitor's answer to %q: %w", call.Verb, err)
	}
	return result, answer.Epoch, nil
}

func (c *Client) change(ctx context.Context, call Call) (osdmap.Epoch, error) {
	answer, err := c.call(ctx, call, nil)
	return answer.Epoch, err
}

// AddOSD gives a disk an OSD id, or returns the one that it has.
func (c *Client) AddOSD(ctx context.Context, disk osdmap.Disk) (osdmap.OSDID, osdmap.Epoch, error) {
	answer, err := c.call(ctx, Call{Verb: VerbAddOSD, Disk: disk}, nil)
	if err != nil {
		return osdmap.NoOSD, 0, err
	}
	return answer.OSD, answer.Epoch, nil
}

// ReplaceDisk puts an empty disk, given by its own id, under the id of a down OSD.
func (c *Client) ReplaceDisk(ctx context.Context, osd osdmap.OSDID, disk string) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbReplaceDisk, OSD: osd, Disk: osdmap.Disk{ID: disk}})
}

// RemoveOSD forgets a down OSD.
func (c *Client) RemoveOSD(ctx context.Context, osd osdmap.OSDID) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbRemoveOSD, OSD: osd})
}

// ReportExit says that one process of an OSD is known to have exited. It changes nothing if another
// process has booted since.
func (c *Client) ReportExit(ctx context.Context, osd osdmap.OSDID, instance uint64, cause string) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbReportExit, OSD: osd, Instance: instance, Value: cause})
}

// MarkIn lets CRUSH choose an OSD. One that is in already keeps its reweight.
func (c *Client) MarkIn(ctx context.Context, osd osdmap.OSDID) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbMarkIn, OSD: osd})
}

// MarkOut moves the data off an OSD, which stays out until it is marked in.
func (c *Client) MarkOut(ctx context.Context, osd osdmap.OSDID) (osdmap.Epoch, error) {
	return c.Reweight(ctx, osd, 0)
}

// Reweight sets the share of its CRUSH weight that an OSD takes, from zero to crush.One.
func (c *Client) Reweight(ctx context.Context, osd osdmap.OSDID, weight crush.Weight) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbReweight, OSD: osd, Weight: weight})
}

// MarkDown marks an OSD down. If it is running, it boots again.
func (c *Client) MarkDown(ctx context.Context, osd osdmap.OSDID) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbMarkDown, OSD: osd})
}

// MarkLost declares that a down OSD will not return.
func (c *Client) MarkLost(ctx context.Context, osd osdmap.OSDID) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbMarkLost, OSD: osd})
}

// SetPrimaryAffinity sets the share of its PGs that an OSD is willing to lead, from zero to crush.One.
func (c *Client) SetPrimaryAffinity(ctx context.Context, osd osdmap.OSDID, affinity crush.Weight) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbPrimaryAffinity, OSD: osd, Weight: affinity})
}

// SetFlag sets or clears a cluster flag.
func (c *Client) SetFlag(ctx context.Context, flag osdmap.Flags, on bool) (osdmap.Epoch, error) {
	if on {
		return c.change(ctx, Call{Verb: VerbSetFlag, Flags: flag})
	}
	return c.change(ctx, Call{Verb: VerbUnsetFlag, Flags: flag})
}

// SetConfig changes one of osdmap.Settings to a value as the operator typed it.
func (c *Client) SetConfig(ctx context.Context, name, value string) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbSetConfig, Key: name, Value: value})
}

// SetCrush replaces the CRUSH map with one in the text format.
func (c *Client) SetCrush(ctx context.Context, text []byte) (osdmap.Epoch, error) {
	answer, err := c.call(ctx, Call{Verb: VerbSetCrush}, text)
	return answer.Epoch, err
}

// CreatePool adds a pool; sizes and PG counts left at zero take their defaults. If the name is taken, the
// error is osdmap.ErrPoolExists, and the id is that of the pool that has it.
func (c *Client) CreatePool(ctx context.Context, pool osdmap.Pool) (osdmap.PoolID, osdmap.Epoch, error) {
	answer, err := c.call(ctx, Call{Verb: VerbCreatePool, Pool: pool}, nil)
	return answer.Pool, answer.Epoch, err
}

// SetPool changes one property of a pool, as osdmap.Draft.SetPool describes.
func (c *Client) SetPool(ctx context.Context, name, key, value string) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbSetPool, Pool: osdmap.Pool{Name: name}, Key: key, Value: value})
}

// RemovePool removes a pool and all its objects.
func (c *Client) RemovePool(ctx context.Context, name string) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbRemovePool, Pool: osdmap.Pool{Name: name}})
}
