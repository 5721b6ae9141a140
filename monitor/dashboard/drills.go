package dashboard

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"shoal/cluster/osdmap"
)

// glancePatience keeps a stuck supervisor from holding the page up.
const glancePatience = time.Second

// Drill is a failure to try on an OSD, or its undoing.
type Drill string

// The drills that a Machine carries out.
const (
	Kill  Drill = "kill"
	Start Drill = "start"
	Pull  Drill = "pull"
	Plug  Drill = "plug"
)

// Machine is the supervisor of some of the OSDs.
type Machine interface {
	OSDs(ctx context.Context) (map[osdmap.OSDID]LocalOSD, error)
	Drill(ctx context.Context, drill Drill, osd osdmap.OSDID) error
}

// LocalOSD says which drills are in force on one of a Machine's OSDs.
type LocalOSD struct {
	Stopped bool `json:"stopped"`
	Pulled  bool `json:"pulled"`
}

func (s *server) localOSDs(ctx context.Context) map[osdmap.OSDID]LocalOSD {
	if s.Machine != nil {
		ctx, cancel := context.WithTimeout(ctx, glancePatience)
		defer cancel()
		if osds, err := s.Machine.OSDs(ctx); err == nil && osds != nil {
			return osds
		}
	}
	return map[osdmap.OSDID]LocalOSD{}
}

func (s *server) drill(ctx context.Context, r *http.Request) (any, error) {
	osd, err := osdmap.ParseOSDID(r.PathValue("osd"))
	if err != nil {
		return nil, mistake{err, http.StatusBadRequest}
	}
	drill := Drill(r.PathValue("drill"))
	switch drill {
	case Kill, Start, Pull, Plug:
		if _, local := s.localOSDs(ctx)[osd]; !local {
			return nil, mistake{fmt.Errorf("%s does not run on this machine: use the dashboard of the one that has its disk", osd), http.StatusNotFound}
		}
		err = s.Machine.Drill(ctx, drill, osd)
	case "out", "in":
		err = s.mark(ctx, osd, drill == "in")
	default:
		err = mistake{fmt.Errorf("there is no drill %q: choose kill, start, pull, plug, out or in", drill), http.StatusNotFound}
	}
	if err != nil {
		return nil, err
	}
	s.Logger.Info("carried out a drill", "drill", drill, "osd", osd.String(), "from", r.RemoteAddr)
	return map[string]any{"osd": osd, "drill": drill}, nil
}

func (s *server) mark(ctx context.Context, osd osdmap.OSDID, in bool) error {
	cluster, _, err := s.connect(ctx)
	switch {
	case err != nil:
	case !cluster.Map().OSD(osd).Exists():
		err = mistake{fmt.Errorf("there is no %s", osd), http.StatusNotFound}
	case in:
		_, err = cluster.Monitors().MarkIn(ctx, osd)
	default:
		_, err = cluster.Monitors().MarkOut(ctx, osd)
	}
	return err
}
