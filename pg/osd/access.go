package osd

import (
	"fmt"

	"shoal/cluster/auth"
	"shoal/cluster/object"
)

// judge decides whether a request may go to its PG. An error that wraps an object.Code is the answer to the
// request, and any other ends the connection.
func (d *daemon) judge(a *admission) error {
	request, conn := &a.request, a.caller.conn
	if operates(request) && conn.Peer().Role != auth.Admin {
		return fmt.Errorf("%w: commands to a PG need an admin credential", object.ErrDenied)
	}
	if request.Watch != nil {
		if request.Command != nil || len(request.Steps) != 1 || request.Steps[0].Kind != object.StepStat {
			return fmt.Errorf("%w: a watch request goes with one Stat and nothing else", object.ErrInvalid)
		}
		return request.Watch.Check()
	}
	return nil
}
