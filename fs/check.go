package fs

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
)

const (
	// MaxProblems bounds the problems in a Report.
	MaxProblems = 100_000
	// confirmations is how many scans in a row must find something unchanged. A rename can hide a name from one
	// scan after it has changed the inode, so two must lie between the first look at that and the last.
	confirmations = 3
	// maxRepairRounds bounds the repairs that make way for others.
	maxRepairRounds = 4
)

// ProblemKind says what is wrong.
type ProblemKind string

// The kinds of problem, each with its repair.
const (
	// Unreadable is a record that is damaged, or at odds with its name. It is left as it is.
	Unreadable ProblemKind = "unreadable"
	// Dangling is a name whose inode does not exist. The name is removed.
	Dangling ProblemKind = "dangling"
	// Uncounted is a name that is not among its inode's links. The link is added.
	Uncounted ProblemKind = "uncounted"
	// SharedLink is a name that has the same link as another, so that removing one would delete the file. It gets a
	// link of its own or, for a directory, is removed.
	SharedLink ProblemKind = "shared_link"
	// Nameless is a link that has no name. It gets one in lost+found.
	Nameless ProblemKind = "nameless"
	// Cycle is a directory that is inside itself. It is moved to lost+found.
	Cycle ProblemKind = "cycle"
	// WrongParent is a directory whose ".." is not where its name is. That is corrected.
	WrongParent ProblemKind = "wrong_parent"
	// WrongCount is a directory with a wrong count of its subdirectories. That is corrected.
	WrongCount ProblemKind = "wrong_count"
	// Unfinished is a change that no sweeper would find. It is finished or called off.
	Unfinished ProblemKind = "unfinished"
	// Stray is a data object whose file does not exist. It is deleted.
	Stray ProblemKind = "stray"
	// Unclaimed is a data object that deleting its file would miss. It is claimed.
	Unclaimed ProblemKind = "unclaimed"
)

// Problem is one fault in a pool's tree.
type Problem struct {
	Kind ProblemKind
	// Object is where the fault is, and Name the entry there, if it is in one.
	Object, Name string
	// Path leads from the pool's top directory to the object's inode, and is empty if nothing does.
	Path     string
	Detail   string
	Repaired bool
}

// Report is the outcome of Check.
type Report struct {
	// Files counts all inodes but directories.
	Files, Directories, Objects int64
	// Unswept counts what ended sessions have left, and any writable FS will finish. That is no fault.
	Unswept  int
	Problems []Problem
	// More says that there may be problems beyond MaxProblems.
	More bool
}

// CheckOptions qualifies a Check.
type CheckOptions struct {
	// Repair mends what it can. It also sweeps, and counts the subdirectories where format 1 did not.
	Repair bool
	// Progress, if set, is called for each object that is looked at.
	Progress func()
}

// suspicion is what a scan found amiss. Since the tree changes under a scan, it may be no fault.
type suspicion struct {
	kind  ProblemKind
	id    ID
	index int64
	name  string
	link  uint64
}

// finding is the grounds for a suspicion.
type finding struct {
	detail string
	// state changes with whatever the suspicion rests on.
	state string
	// silent marks a repair that mends no fault.
	silent bool
	repair func(context.Context) error
}

// Check verifies the tree of a pool while others use it. It reports only what stays the same through several
// scans with no bookmark to account for it. It reads what is stored, and so recalls no lease unless it repairs.
func (f *FS) Check(ctx context.Context, pool osdmap.PoolID, options CheckOptions) (Report, error) {
	root := poolRoot(pool)
	switch {
	case pool > maxPoolID:
		return Report{}, fmt.Errorf("%w: the pool has an id above %d", ErrNoNumbers, maxPoolID)
	case options.Repair && f.readOnly:
		return Report{}, ErrReadOnly
	case options.Repair:
		// What stops a sweep is found again below.
		f.reportReclaim(f.sweep(ctx, root))
	}
	var repaired []Problem
	for round := 0; ; round++ {
		report, found, err := f.findFaults(ctx, root, options)
		if err != nil {
			return report, err
		}
		mended := false
		for _, s := range slices.SortedFunc(maps.Keys(found), compareSuspicions) {
			problem := Problem{Kind: s.kind, Object: format.Object(s.id.number(), s.index).Name, Name: s.name, Detail: found[s].detail}
			if repair := found[s].repair; options.Repair && repair != nil && round < maxRepairRounds {
				err := f.change(ctx, root, repair)
				if mended, problem.Repaired = mended || unlessOvertaken(err) == nil, err == nil; unlessOvertaken(err) != nil {
					problem.Detail += fmt.Sprintf("; its repair failed: %v", err)
				}
			}
			if problem.Repaired && !found[s].silent && len(repaired) < MaxProblems {
				repaired = append(repaired, problem)
			} else if !found[s].silent {
				report.Problems = append(report.Problems, problem)
			}
		}
		if !mended {
			report.Problems = append(repaired, report.Problems...)
			return report, f.addPaths(ctx, pool, report.Problems)
		}
		if err := f.commitPool(ctx, root); err != nil {
			return report, err
		}
	}
}

func compareSuspicions(a, b suspicion) int {
	return cmp.Or(cmp.Compare(a.id, b.id), cmp.Compare(a.index, b.index), cmp.Compare(a.kind, b.kind), cmp.Compare(a.name, b.name))
}

// findFaults scans until no suspicion is left, or those left are confirmed.
func (f *FS) findFaults(ctx context.Context, root ID, options CheckOptions) (report Report, found map[suspicion]finding, err error) {
	for count := 0; count < confirmations && (count == 0 || len(found) > 0); count++ {
		s := newScan(f, root, options)
		if err := s.run(ctx); err != nil {
			return report, nil, err
		}
		if count == 0 {
			report, found = s.report, s.found
		}
		maps.DeleteFunc(found, func(key suspicion, before finding) bool {
			now, still := s.found[key]
			return !still || now.state != before.state
		})
		unswept, err := f.excuse(ctx, root, found)
		if err != nil {
			return report, nil, err
		}
		report.Unswept += unswept
	}
	return report, found, nil
}

// excuse drops the suspicions that a bookmark accounts for, and counts those that wait for a sweeper.
func (f *FS) excuse(ctx context.Context, root ID, found map[suspicion]finding) (unswept int, err error) {
	byInode := make(map[ID][]suspicion)
	for s := range found {
		if s.kind == Unfinished || s.kind == Nameless || s.kind == Dangling {
			byInode[s.id] = append(byInode[s.id], s)
		}
	}
	if len(byInode) > 0 {
		f.refreshPools(ctx)
	}
	for pair, err := range f.listKeys(ctx, root, format.Register, object.Omap, "") {
		if err != nil {
			return 0, unlessStale(err)
		}
		inodes, err := parseBookmark(root, pair.Value)
		if err != nil {
			return 0, fmt.Errorf("the pool's register: %w", err)
		}
		for id := inodes.first; id < inodes.end; id++ {
			if f.isVoid([]byte(pair.Key)) {
				unswept += len(byInode[id])
			}
			for _, s := range byInode[id] {
				delete(found, s)
			}
			delete(byInode, id)
		}
	}
	return unswept, nil
}

func (f *FS) addPaths(ctx context.Context, pool osdmap.PoolID, problems []Problem) error {
	names := make([]object.Name, len(problems))
	for index, problem := range problems {
		names[index] = object.Name{Namespace: format.Namespace, Name: problem.Object}
	}
	paths := f.PathsOf(ctx, pool, names)
	for index, name := range names {
		problems[index].Path = paths[name]
	}
	return ctx.Err()
}
