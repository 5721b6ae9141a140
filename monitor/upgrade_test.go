package monitor

import (
	"testing"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

func TestMapsStayReadableWhileAnOlderClientIsConnected(t *testing.T) {
	c := startCluster(t, 1, nil)
	_, _, err := c.admin.CreatePool(c.ctx, osdmap.Pool{Name: "data", PGNum: 1})
	c.check(err)
	greet := func(name string) (leave func()) {
		conn, beacons := c.dial(auth.Admin, name)
		c.check(conn.Send(monclient.KindHello, monclient.Hello{}))
		<-beacons
		go func() {
			for range beacons {
			}
		}()
		return conn.Close
	}
	leave := greet("old-mount")
	_, _, err = c.admin.MakeSnapshot(c.ctx, "data", "first")
	c.expectError(err, "old-mount")
	_, err = c.admin.SetPool(c.ctx, "data", "pg_num", "2")
	c.expectError(err, "older Shoal")
	_, err = c.admin.CreateS3Key(c.ctx, "key", nil, false)
	c.expectError(err, "older Shoal")

	leave()
	eventually(t, "a snapshot once the client has gone", func() bool {
		_, _, err := c.admin.MakeSnapshot(c.ctx, "data", "first")
		return err == nil
	})
	// One that comes now can read no map as it is, and must hold nothing up.
	greet("too-late")
	_, _, err = c.admin.MakeSnapshot(c.ctx, "data", "second")
	c.check(err)
}
