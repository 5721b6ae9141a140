package pg

import (
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// These are the places at which snapshots enter the write path and recovery. None does anything yet.

type (
	trim       struct{}
	sibling    struct{}
	comparison struct{}
	loan       struct{}
)

func (p *PG) divert(*liveObject, *Request) bool                       { return false }
func (p *PG) runCommand(_ *liveObject, request *Request) bool         { return p.startCommand(request) }
func (p *PG) submitClone(outcome)                                     {}
func (p *PG) wakeHead(pglog.ID)                                       {}
func (p *PG) snapshotFlaw(sample) string                              { return "" }
func (p *PG) trimDue() bool                                           { return false }
func (p *PG) advanceTrim()                                            {}
func (p *PG) resumeTrim()                                             {}
func (p *PG) serveOffer(pglog.ID) []sibling                           { return nil }
func (p *PG) serveCompare(*comparison) []sibling                      { return nil }
func (p *PG) pullWithLoans(r *objectRecovery, from life, wanted want) { p.pull(r, from, wanted) }
func (r *objectRecovery) returnLoans()                                {}
func (cut *piece) with([]loan) *piece                                 { return cut }
func (live *liveObject) rollingBack() bool                            { return false }
func lentBy([]loan) spans.Set                                         { return nil }
