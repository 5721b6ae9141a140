package pg

import (
	"maps"
	"slices"

	"shoal/cluster/buffer"
)

// asked is a question that awaits its response.
type asked struct {
	of   life
	then func(*response, *buffer.Buffer)
}

// ask puts a primary's question to an instance that is up, which may be this one, and returns its token. Unless
// the interval ends, then runs once and later. The response is empty if the OSD went down or has no copy.
func (p *PG) ask(to peer, q question, payload *buffer.Buffer, then func(*response, *buffer.Buffer)) uint64 {
	p.node.tokens++
	q.Token = p.node.tokens
	if p.asked == nil {
		p.asked = map[uint64]asked{}
	}
	p.asked[q.Token] = asked{p.lifeOf(to), then}
	p.put(to, &q, payload)
	return q.Token
}

func (p *PG) put(to peer, q *question, payload *buffer.Buffer) {
	if to == p.self() {
		p.takeQuestion(q, payload)
	} else {
		p.send(to, body{Question: q}, payload)
	}
}

// askCopies puts a question to every member of the acting set. The responses are in its order.
func (p *PG) askCopies(q question, then func([]*response)) { p.askEach(p.acting, q, then) }

func (p *PG) askEach(peers []peer, q question, then func([]*response)) {
	responses := make([]*response, len(peers))
	if len(peers) == 0 {
		p.later(func() { then(nil) })
	}
	for index, who := range peers {
		p.ask(who, q, nil, func(r *response, _ *buffer.Buffer) {
			if responses[index] = r; !slices.Contains(responses, nil) {
				then(responses)
			}
		})
	}
}

func (p *PG) takeResponse(r *response, payload *buffer.Buffer) {
	if waiting, found := p.asked[r.Token]; found {
		delete(p.asked, r.Token)
		waiting.then(r, payload)
	}
}

// dropQuestionsToTheGone is for strays: a member that goes ends the interval.
func (p *PG) dropQuestionsToTheGone() {
	for _, token := range slices.Sorted(maps.Keys(p.asked)) {
		if waiting, found := p.asked[token]; found && waiting.of != p.lifeOf(waiting.of.peer) {
			p.takeResponse(&response{Token: token}, nil)
		}
	}
}

// responder sends a response. The payload is only lent.
type responder func(response, *buffer.Buffer)

// takeQuestion runs on the OSD that is asked.
func (p *PG) takeQuestion(q *question, payload *buffer.Buffer) {
	term, upFrom := p.term, p.node.upFrom
	respond := func(r response, payload *buffer.Buffer) {
		switch r.Token = q.Token; {
		case p.term != term || p.node.upFrom != upFrom:
		case p.leads():
			payload.Retain()
			p.node.later(func() {
				p.takeResponse(&r, payload)
				payload.Release()
			})
		default:
			p.send(p.primary, body{Response: &r}, payload)
		}
	}
	switch shards, coded := p.backend.(erasure); {
	case q.Columns != nil:
		p.whenSettled(func() { p.serveColumns(q.Columns, respond) })
	case q.Draft != nil && coded:
		p.whenSettled(func() { shards.serveDraft(q.Draft, respond) })
	case q.Inquiry != nil:
		p.afterSync(func() { p.serveInquiry(q.Inquiry, respond) })
	case q.Fetch != nil:
		p.afterSync(func() { p.serveFetch(q.Fetch, respond) })
	case q.Offer != nil:
		p.afterSync(func() { respond(response{Siblings: p.serveOffer(*q.Offer)}, nil) })
	case q.Compare != nil:
		p.afterSync(func() { respond(response{Siblings: p.serveCompare(q.Compare)}, nil) })
	case !p.activated:
		respond(response{}, nil)
	case q.Rewrite != nil:
		p.rewrite(q.Rewrite, payload, respond)
	case q.Survey != nil:
		p.node.surveys.waiting = append(p.node.surveys.waiting, p.ifCurrent(func() { p.serveSurvey(q.Survey, respond) }))
	case q.Sample != nil:
		p.afterSync(func() { p.takeSample(*q.Sample, func(s sample) { respond(response{Samples: []sample{s}}, nil) }) })
	case q.Room != nil:
		p.node.space.waiting = append(p.node.space.waiting, promise{p, q.Token, *q.Room, respond})
	case q.Withdraw:
		p.node.dropPromises(func(made promise) bool { return made.pg == p && made.token == q.Token })
	default:
		respond(response{}, nil)
	}
}
