package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path"

	"github.com/spf13/cobra"

	"shoal/cmd/shoal/internal/display"
	"shoal/fs"
)

func (a *app) fsckCommand() *cobra.Command {
	var repair bool
	command := leaf("fsck POOL", "Check the tree of files in a running pool", "shoal fsck data\nshoal fsck data --repair",
		func(ctx context.Context, args []string) error { return a.checkFiles(ctx, args[0], repair) })
	command.Long = `Checks that every name has its inode, every inode its names, and every object its file. The pool may be in use.
The exit status is 1 if a problem is left. It waits while any of the pool's PGs is down.

--repair gives files that have no name one in POOL/lost+found, and corrects counts. It removes names whose files
are gone, and deletes the remaining objects of those files. The bytes in files are checked by "shoal pg deep-scrub".`
	command.Flags().BoolVar(&repair, "repair", false, "mend the problems that can be mended")
	return a.destructive(command)
}

func (a *app) checkFiles(ctx context.Context, name string, repair bool) error {
	c, err := a.connect(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	pool, err := findPool(c.Map(), name)
	if err == nil && repair {
		err = a.confirmOnTerminal("a repair deletes what is left of any file in pool %q whose inode is lost", name)
	}
	if err != nil {
		return err
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	files := fs.New(c, fs.Options{ReadOnly: !repair, Logger: slog.New(slog.DiscardHandler)})
	progress := display.NewProgress("Checking objects", display.Items, 0)
	report, err := files.Check(ctx, pool.ID, fs.CheckOptions{Repair: repair, Progress: func() { progress.Add(1) }})
	progress.End()
	if err := errors.Join(err, files.Close(ctx)); err != nil {
		return fmt.Errorf("check pool %q: %w", name, err)
	}
	return a.reportCheck(name, report, repair)
}

func (a *app) reportCheck(pool string, report fs.Report, repair bool) error {
	var problems []fields
	left := 0
	for _, problem := range report.Problems {
		if !problem.Repaired {
			left++
		}
		value := fields{"kind": problem.Kind, "object": problem.Object, "detail": problem.Detail, "repaired": problem.Repaired}
		problems = append(problems, withBytes(withBytes(value, "name", problem.Name), "path", problemPath(problem)))
	}
	value := fields{
		"pool": pool, "clean": left == 0, "files": report.Files, "directories": report.Directories, "objects": report.Objects,
		"unswept": report.Unswept, "problems": orEmpty(problems), "more": report.More,
	}
	err := a.report(value, func() {
		for _, problem := range report.Problems {
			where := cmp.Or(problemPath(problem), path.Join("object "+problem.Object, problem.Name))
			outcome := map[bool]string{true: " (repaired)"}[problem.Repaired]
			a.line("%s: %s: %s%s", problem.Kind, display.Name(where), problem.Detail, outcome)
		}
		a.line("pool %s: files %d, directories %d, objects %d", display.Name(pool), report.Files, report.Directories, report.Objects)
		if report.Unswept > 0 {
			a.line("Changes left unfinished by mounts that have ended: %d. Any mount finishes them, and so does --repair.", report.Unswept)
		}
		if report.More {
			a.line("Only the first %d problems were looked into.", fs.MaxProblems)
		}
		if len(report.Problems) == 0 {
			a.line("The tree is clean.")
		} else if left == 0 {
			a.line("Every problem was repaired, and the tree is clean.")
		}
	})
	switch {
	case err != nil || left == 0:
		return err
	case repair:
		return fmt.Errorf("problems left in pool %q: %d; `shoal osd pool scrub %s` looks for a good copy of a damaged object", pool, left, pool)
	}
	return fmt.Errorf("problems found in pool %q: %d; `shoal fsck %s --repair` mends what it can", pool, left, pool)
}

func problemPath(problem fs.Problem) string {
	if problem.Path == "" {
		return ""
	}
	return path.Join(problem.Path, problem.Name)
}
