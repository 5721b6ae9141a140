package pg

import (
	"fmt"
	"slices"

	"shoal/cluster/object"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// Copies that differ under sound checksums are told apart by a vote. One that loses is blamed: it answers no
// client and mends no other copy, and it stays blamed until it agrees with one that is not.

func (p *PG) blamed(id pglog.ID, who peer) bool {
	listed, finding := p.findings(id)
	return listed.Blames(who.OSD) || finding.Blames(who.OSD)
}

// election is the outcome of a vote on one window.
type election struct {
	// right is the sample that the others are held to, and votes counts those that agree with it.
	right sample
	votes int
	// tied says that a copy which differs has as good a claim.
	tied bool
}

// elect chooses among the samples of the true version: by votes, and among equals the one first in the acting
// set. Data can be compared only with the same bytes bad, so it counts after the outline and after those bytes.
func (p *PG) elect(id pglog.ID, samples []sample, version pglog.Version) election {
	listed, _ := p.findings(id)
	// count puts the votes of copies that have not lost one before above those of all.
	count := func(votesFor func(sample) bool) (trusted, all int64) {
		for index, s := range samples {
			if !votesFor(s) {
				continue
			}
			if all++; listed.Tied || !listed.Blames(p.acting[index].OSD) {
				trusted++
			}
		}
		return trusted, all
	}
	rank := func(s sample) []int64 {
		trustedOutlines, outlines := count(func(other sample) bool { return other.outline() == s.outline() })
		trusted, all := count(s.agrees)
		return []int64{trustedOutlines, outlines, -spans.Total(s.Bad), trusted, all}
	}
	candidates := slices.DeleteFunc(slices.Clone(samples), func(s sample) bool { return s.Version != version })
	right := slices.MaxFunc(candidates, func(a, b sample) int { return slices.Compare(rank(a), rank(b)) })
	trusted, votes := count(right.agrees)
	return election{right, int(votes), slices.ContainsFunc(candidates, func(rival sample) bool {
		rivalTrusted, rivalVotes := count(rival.agrees)
		return !rival.agrees(right) && slices.Compare([]int64{rivalTrusted, rivalVotes}, []int64{trusted, votes}) >= 0
	})}
}

// withStandingBlame adds to a new finding the blame that a PG short of copies had no means to lift: that of a
// copy which is away, or of copies that had only each other to agree with.
func (p *PG) withStandingBlame(found pglog.Finding) pglog.Finding {
	listed, _ := p.findings(found.Object)
	if len(p.acting) >= p.pool.Size {
		return found
	}
	vouched := p.repairOrdered() || slices.ContainsFunc(p.acting, func(who peer) bool { return !listed.Blames(who.OSD) })
	found.Faults = slices.Clone(found.Faults)
	for _, fault := range listed.Faults {
		if fault.Differs() && (!vouched || !slices.Contains(p.place.Acting, fault.OSD)) {
			found.Add(fault)
			found.Tied = found.Tied || (listed.Tied && !p.repairOrdered())
		}
	}
	return found
}

// disputed returns the refusal for a request that would show, or build on, a copy that may be the wrong one.
// It is not settled while an examination is to come, which may replace the copy.
func (p *PG) disputed(id pglog.ID, request *Request) (refusal *object.Result, settled bool) {
	listed, finding := p.findings(id)
	deletes := len(request.Steps) > 0 && request.Steps[0].Kind == object.StepDelete
	if !p.blamed(id, p.self()) && (deletes || (!listed.Tied && !finding.Tied)) {
		return nil, true
	}
	if p.scrub.examines(id) {
		p.recoverNow(id)
		return nil, false
	}
	return &object.Result{Code: object.ErrIO, Detail: fmt.Sprintf("its copies differ: see `shoal pg list-inconsistent %s`, and run `shoal pg repair %[1]s`", p.id)}, true
}

// endDispute is told of each write. One that deletes the object leaves nothing of any copy.
func (p *PG) endDispute(w *write) {
	listed, _ := p.findings(w.entry.Object)
	if slices.ContainsFunc(listed.Faults, pglog.Fault.Differs) && slices.ContainsFunc(w.steps, func(step object.Step) bool { return step.Kind == object.StepDelete }) {
		p.record(pglog.Finding{Object: w.entry.Object})
	}
}
