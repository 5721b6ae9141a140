package monitor

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

// request is a call with what is known of its sender.
type request struct {
	peer     auth.Identity
	grant    auth.Grant
	addr     netip.Addr
	instance uint64
	call     monclient.Call
	payload  string
}

// verb is how the leader serves one kind of call.
type verb struct {
	// allows says who may call. Nil means an admin only.
	allows func(request) bool
	// serve runs in the call's own goroutine, with no lock held. Its result is sent as JSON, or as it is if
	// that is []byte. It may fill in the answer's ids.
	serve func(o *office, r request, answer *monclient.Answer) (any, error)
}

// The leader's work, to which each file adds its own part in an init function.
var (
	verbs = map[monclient.Verb]verb{}
	// duties may add to each epoch. They run at least every failure.ReviewEvery with o.mu held, so must not block.
	duties []func(o *office, draft *osdmap.Draft, now time.Time)
)

func anyone(request) bool { return true }

// refusedError is an error that names its kind of refusal. Any other is monclient.RefusalInvalid.
type refusedError struct {
	kind   monclient.Refusal
	reason string
}

func (e refusedError) Error() string { return e.reason }

func refuse(kind monclient.Refusal, format string, args ...any) error {
	return refusedError{kind, fmt.Sprintf(format, args...)}
}

// errRetry makes the client send the call again, to whoever leads by then.
var errRetry = refuse(monclient.RefusalRetry, "")

func refusal(err error) monclient.Answer {
	answer := monclient.Answer{Refusal: monclient.RefusalInvalid, Reason: err.Error()}
	if refused, ok := errors.AsType[refusedError](err); ok {
		answer.Refusal = refused.kind
	} else if errors.Is(err, osdmap.ErrPoolExists) {
		answer.Refusal = monclient.RefusalPoolExists
	} else if errors.Is(err, osdmap.ErrSnapshotExists) {
		answer.Refusal = monclient.RefusalSnapshotExists
	} else if errors.Is(err, osdmap.ErrNoSnapshot) {
		answer.Refusal = monclient.RefusalNoSnapshot
	}
	return answer
}

// arguments reads the JSON payload of a call.
func arguments[T any](r request) (T, error) {
	var args T
	if err := json.Unmarshal([]byte(r.payload), &args); err != nil {
		return args, fmt.Errorf("reading the arguments of %q: %w", r.call.Verb, err)
	}
	return args, nil
}

// serve carries out a call.
func (o *office) serve(r request) (monclient.Answer, []byte) {
	var answer monclient.Answer
	result, err := o.dispatch(r, &answer)
	body, encoded := result.([]byte)
	if err == nil && result != nil && !encoded {
		body, err = json.Marshal(result)
	}
	if err != nil {
		refused := refusal(err)
		answer.Refusal, answer.Reason, body = refused.Refusal, refused.Reason, nil
	}
	return answer, body
}

func (o *office) dispatch(r request, answer *monclient.Answer) (any, error) {
	known, found := verbs[r.call.Verb]
	if !found {
		known = verb{serve: serveEdit}
	}
	if r.peer.Role != auth.Admin && (known.allows == nil || !known.allows(r)) {
		return nil, refuse(monclient.RefusalDenied, "permission denied: %.64q needs an admin credential, and this is %s", r.call.Verb, r.peer)
	}
	return known.serve(o, r, answer)
}

// confirm makes sure that this monitor still leads, so that what it reads next is the newest.
func (o *office) confirm() error {
	if o.daemon.member.Confirm(o.life, o.term) != nil {
		return errRetry
	}
	return nil
}

// propose makes a change in the next epoch and waits for that to be committed. A retry of a call that has
// taken effect does not run the change again.
func (o *office) propose(r request, answer *monclient.Answer, change change) error {
	waiting := &proposal{call: r.call, change: change, done: make(chan monclient.Answer, 1)}
	// The others' causes say who already.
	if !slices.Contains([]monclient.Verb{monclient.VerbOpenSession, monclient.VerbCloseSession, monclient.VerbReportExit}, r.call.Verb) {
		waiting.by = r.peer.Name
	}
	for queue := o.proposals; ; queue = nil {
		select {
		case queue <- waiting:
			signal(o.wake)
		case *answer = <-waiting.done:
			if answer.Refusal != "" {
				return refusedError{answer.Refusal, answer.Reason}
			}
			return nil
		case <-o.life.Done():
			return errRetry
		}
	}
}
