package crush

// tunable names a setting of the mapper.
type tunable int

const (
	localTries tunable = iota
	localFallbackTries
	totalTries
	descendOnce
	varyR
	stable
	strawVersion
	allowedAlgorithms // Kept for the text only; it has no effect on placement.
	tunableCount
)

type tunables [tunableCount]int

// tunableTable gives the text name of each tunable, the value that it has when
// a map omits it, the value in a new map, and the largest value.
var tunableTable = [tunableCount]struct {
	name                  string
	legacy, modern, limit int
}{
	localTries:         {"choose_local_tries", 2, 0, maxTries},
	localFallbackTries: {"choose_local_fallback_tries", 5, 0, maxTries},
	totalTries:         {"choose_total_tries", 19, 50, maxTries},
	descendOnce:        {"chooseleaf_descend_once", 0, 1, 1},
	varyR:              {"chooseleaf_vary_r", 0, 1, 31},
	stable:             {"chooseleaf_stable", 0, 1, 1},
	strawVersion:       {"straw_calc_version", 0, 1, 1},
	allowedAlgorithms:  {"allowed_bucket_algs", 22, 54, 255},
}

type operation int

const (
	opTake operation = iota
	opChoose
	opChooseLeaf
	opEmit
	opSetTries
	opSetLeafTries
	opSetLocalTries
	opSetLocalFallbackTries
	opSetVaryR
	opSetStable
	operationCount
)

// operationTable gives the text name of each step and the limit of its number.
var operationTable = [operationCount]struct {
	name  string
	limit int
}{
	opTake:                  {"take", 0},
	opChoose:                {"choose", MaxCount},
	opChooseLeaf:            {"chooseleaf", MaxCount},
	opEmit:                  {"emit", 0},
	opSetTries:              {"set_choose_tries", maxTries},
	opSetLeafTries:          {"set_chooseleaf_tries", maxTries},
	opSetLocalTries:         {"set_choose_local_tries", maxTries},
	opSetLocalFallbackTries: {"set_choose_local_fallback_tries", maxTries},
	opSetVaryR:              {"set_chooseleaf_vary_r", 31},
	opSetStable:             {"set_chooseleaf_stable", 1},
}

type step struct {
	operation operation
	number    int    // How many to choose, or the value to set.
	item      int32  // What to take.
	class     string // Restricts a take to one device class.
	typeID    int32  // What to choose.
	indep     bool
}

func (s step) chooses() bool { return s.operation == opChoose || s.operation == opChooseLeaf }

// wanted resolves the number of a choose step: zero and below count back from
// what the caller asked for.
func (s step) wanted(count int) int {
	if s.number > 0 {
		return s.number
	}
	return count + s.number
}

// rule is never changed once made, so maps share its steps.
type rule struct {
	name    string
	erasure bool
	steps   []step
}

// start returns the item at which a take step begins.
func (m *Map) start(take step) int32 {
	if take.class != "" {
		return m.buckets[take.item].shadows[take.class]
	}
	return take.item
}

// sequence is the run of steps from a take to its emit.
type sequence struct {
	take    step
	chooses []step
}

func (r rule) sequences() []sequence {
	var all []sequence
	var current sequence
	for _, s := range r.steps {
		switch {
		case s.operation == opTake:
			current = sequence{take: s}
		case s.chooses():
			current.chooses = append(current.chooses, s)
		case s.operation == opEmit:
			all = append(all, current)
		}
	}
	return all
}

// failureDomain is the type of the last step that can pick several items. Steps
// after it pick one item each, so they cannot bring two copies together.
func (s sequence) failureDomain() int32 {
	domain := deviceType
	for i, choose := range s.chooses {
		if i == 0 || choose.number != 1 {
			domain = choose.typeID
		}
	}
	return domain
}
