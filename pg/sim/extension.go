package sim

import "shoal/pg"

// extension brings one feature's faults and checks into every storm. Any field may be nil.
type extension struct {
	// rage runs as the storm begins. It may schedule work with whileRaging and lasting.
	rage func(*storm)
	// notice sees every event that a node traces.
	notice func(*storm, *osd, pg.Event)
	// check runs once the cluster has healed, before the last reads.
	check func(*storm)
	// rare lists the marks that some seed must reach.
	rare []pg.Mark
}

// extensions is filled by the init function of each feature's file, and so in the order of their names.
var extensions []extension
