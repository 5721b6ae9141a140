package node

import (
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
	"shoal/crush"
)

func TestWhichDisksAreForgotten(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	after := func(m *osdmap.Map, edit func(*osdmap.Draft) error) *osdmap.Map {
		t.Helper()
		draft := m.Draft()
		must(edit(draft))
		next, err := m.Apply(draft.Encode(time.Time{}))
		must(err)
		return next
	}
	add := func(id, host string) func(*osdmap.Draft) error {
		return func(draft *osdmap.Draft) error {
			_, err := draft.AddOSD(osdmap.Disk{ID: id, Host: host, Weight: crush.One})
			return err
		}
	}
	survivor := osdmap.Monitor{Name: "a", Addr: "127.0.0.1:1", Gossip: "127.0.0.1:2"}
	recovery := func(draft *osdmap.Draft) error { return draft.Recover(survivor, auth.FirstMachine) }
	before := after(osdmap.Empty("cluster"), func(draft *osdmap.Draft) error {
		draft.SetMonitors([]osdmap.Monitor{survivor})
		return nil
	})
	added, lost := after(before, add("ours", "here")), after(before, recovery)
	removed := after(added, func(draft *osdmap.Draft) error { return draft.RemoveOSD(0) })

	for name, test := range map[string]struct {
		m         *osdmap.Map
		era       uint32
		forgotten bool
	}{
		"a map from before the disk":             {before, 0, false},
		"a map with the disk":                    {added, 0, false},
		"a removal":                              {removed, 0, true},
		"a recovery that kept the disk":          {after(added, recovery), 0, false},
		"a recovery that lost the disk":          {lost, 0, true},
		"its id given to another machine's disk": {after(lost, add("theirs", "there")), 0, true},
		"a recovery that lost only a replacing":  {after(after(before, add("former", "here")), recovery), 0, false},
		"a recovered map from before the disk":   {lost, 1, false},
		"a removal of that id in an earlier era": {removed, 1, false},
	} {
		settings := &Settings{Name: "here"}
		if got := settings.disowned(Disk{ID: "ours", Enlisted: true, Era: test.era}, test.m); got != test.forgotten {
			t.Errorf("after %s, the disk is forgotten: %t", name, got)
		}
	}
}
