package monitor

import (
	"fmt"
	"maps"
	"slices"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/crush"
)

// crushEdit returns the map that one verb makes of another, and the cause to record.
type crushEdit func(m *crush.Map, edit monclient.CrushEdit) (*crush.Map, string, error)

func init() {
	for name, edit := range map[monclient.Verb]crushEdit{
		monclient.VerbCrushAddBucket: func(m *crush.Map, e monclient.CrushEdit) (*crush.Map, string, error) {
			next, err := m.WithBucket(e.Name, e.Type)
			if err == nil && len(e.Location) > 0 {
				next, err = next.WithMove(e.Name, e.Location)
			}
			return next, fmt.Sprintf("%s %q added to the CRUSH map", e.Type, e.Name), err
		},
		monclient.VerbCrushRemoveBucket: func(m *crush.Map, e monclient.CrushEdit) (*crush.Map, string, error) {
			next, err := m.WithoutBucket(e.Name)
			return next, fmt.Sprintf("bucket %q removed", e.Name), err
		},
		monclient.VerbCrushMove: func(m *crush.Map, e monclient.CrushEdit) (*crush.Map, string, error) {
			next, err := m.WithMove(e.Name, e.Location)
			cause := e.Name + " moved to"
			for _, typeName := range slices.Sorted(maps.Keys(e.Location)) {
				cause += " " + typeName + "=" + e.Location[typeName]
			}
			return next, plainCause(cause), err
		},
		monclient.VerbCrushReweight: func(m *crush.Map, e monclient.CrushEdit) (*crush.Map, string, error) {
			next, err := m.WithWeight(e.Name, e.Weight)
			return next, fmt.Sprintf("%s has CRUSH weight %s", e.Name, e.Weight), err
		},
		monclient.VerbCrushAddRule: func(m *crush.Map, e monclient.CrushEdit) (*crush.Map, string, error) {
			next, _, err := m.WithRule(e.Name, e.Root, e.Type, e.Class, false)
			return next, fmt.Sprintf("rule %q created", e.Name), err
		},
		monclient.VerbCrushAddErasureRule: func(m *crush.Map, e monclient.CrushEdit) (*crush.Map, string, error) {
			next, _, err := m.WithRule(e.Name, e.Root, e.Type, e.Class, true)
			return next, fmt.Sprintf("rule %q created", e.Name), err
		},
		monclient.VerbCrushRemoveRule: func(m *crush.Map, e monclient.CrushEdit) (*crush.Map, string, error) {
			next, err := m.WithoutRule(e.Name)
			return next, fmt.Sprintf("rule %q removed", e.Name), err
		},
	} {
		verbs[name] = verb{serve: edit.serve}
	}
}

func (edit crushEdit) serve(o *office, r request, answer *monclient.Answer) (any, error) {
	args, err := arguments[monclient.CrushEdit](r)
	if err != nil {
		return nil, err
	}
	return nil, o.propose(r, answer, func(_ *osdmap.Map, draft *osdmap.Draft, _ *monclient.Answer) error {
		edited, cause, err := edit(draft.Crush(), args)
		if err != nil {
			return err
		}
		return draft.EditCrush(edited, cause)
	})
}
