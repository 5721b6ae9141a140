package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/journal"
	offlinetool "shoal/pg/offline"
)

// maxListedProblems bounds the problems in a JSON report of fsck. Plain output is streamed.
const maxListedProblems = 1000

// storeFlags are the flags that all of the store commands take.
type storeFlags struct {
	path, pgText, file string
	// pg is nil without --pgid, and shard is osdmap.NoShard unless that names one.
	pg    *osdmap.PGID
	shard osdmap.Shard
}

func (a *app) storeCommand() *cobra.Command {
	var flags storeFlags
	verb := func(use, short, arguments string, needsPG bool, run func(flags storeFlags, args []string) error) *cobra.Command {
		command := leaf(use, short, "shoal store "+strings.Fields(use)[0]+" --path /srv/disk1"+arguments, func(_ context.Context, args []string) error {
			if err := flags.check(needsPG); err != nil {
				return err
			}
			return adviseOnDisk(run(flags, args))
		})
		command.Annotations = map[string]string{offline: "yes"}
		command.Flags().StringVar(&flags.path, "path", "", "the OSD's directory, `DISK`, as daemon ls shows it")
		if use != "list-pgs" {
			command.Flags().StringVar(&flags.pgText, "pgid", "", "the PG, as `PGID`; 1.fs2 is shard 2 of 1.f")
		}
		return command
	}
	var skipDamaged, rollBack bool
	export := verb("export [FILE]", "Write a PG to a file, or to standard output", " --pgid 1.f 1.f.export", true,
		func(flags storeFlags, args []string) error { return a.exportPG(flags, args, skipDamaged) })
	export.Flags().BoolVar(&skipDamaged, "skip-damaged", false, "export what can be read of a damaged disk, and mark the rest as lost")
	imports := a.destructive(verb("import [FILE]", "Put an exported PG on a disk, from a file or standard input", " 1.f.export", false,
		func(flags storeFlags, args []string) error { return a.importPG(flags, args, rollBack) }))
	imports.Flags().BoolVar(&rollBack, "roll-back", false, "let the PG go back to an old export, and lose the writes made since")
	for _, command := range []*cobra.Command{export, imports} {
		command.Flags().StringVar(&flags.file, "file", "", "another way to name the `FILE`")
	}
	return group("store", "Inspect, export and import the PGs on the disk of a stopped OSD",
		verb("list-pgs", "List the PGs on a disk", "", false, reading(a.listStoredPGs)),
		verb("info", "Show how far a disk's copy of a PG has got", " --pgid 1.f", true, reading(a.showStoredInfo)),
		verb("log", "Show a PG's log", " --pgid 1.f", true, reading(a.showStoredLog)),
		verb("list", "List the objects on a disk, or those of one PG", " --pgid 1.f", false, reading(a.listStoredObjects)),
		export, imports,
		verb("fsck", "Read and check everything on a disk, or in one PG", "", false, a.checkStore))
}

func (f *storeFlags) check(needsPG bool) error {
	f.shard = osdmap.NoShard
	switch {
	case f.path == "":
		return usagef("--path is missing: name the OSD's directory, which `shoal daemon ls` shows")
	case f.pgText == "" && needsPG:
		return usagef("--pgid is missing: `shoal store list-pgs` shows the PGs on a disk")
	case f.pgText == "":
		return nil
	}
	id, err := offlinetool.ParseCopy(f.pgText)
	if err != nil {
		return usageError{err}
	}
	f.pg, f.shard = &id.PG, id.Shard
	return nil
}

func adviseOnDisk(err error) error {
	switch {
	case errors.Is(err, journal.ErrLocked):
		return fmt.Errorf("%w: stop its OSD first, with `shoal daemon stop NAME`", err)
	case errors.Is(err, journal.ErrUnformatted):
		return fmt.Errorf("%w: give --path an OSD's directory, which `shoal daemon ls` shows", err)
	case errors.Is(err, offlinetool.ErrNoPG):
		return fmt.Errorf("%w; `shoal store list-pgs` shows those that it has", err)
	}
	return err
}

// reading gives a command its disk, and warns if what that shows may be old or partial.
func reading(show func(*offlinetool.Disk, *osdmap.PGID) error) func(storeFlags, []string) error {
	return func(flags storeFlags, _ []string) error {
		disk, err := offlinetool.Open(flags.path)
		if err != nil {
			return err
		}
		defer disk.Close()
		if damage := disk.Damage(); damage != nil {
			note("warning: this may not be the disk's last state: %s", strings.ReplaceAll(damage.Error(), "\n", "; "))
		}
		return show(disk.Shard(flags.shard), flags.pg)
	}
}

func (a *app) listStoredPGs(disk *offlinetool.Disk, _ *osdmap.PGID) error {
	ids, err := disk.Copies()
	list := a.newStream()
	for _, id := range ids {
		list.add(id.String(), "%s", id)
	}
	return errors.Join(err, list.end())
}

func (a *app) showStoredInfo(disk *offlinetool.Disk, pg *osdmap.PGID) error {
	info, err := disk.Info(*pg)
	if err != nil {
		return err
	}
	rows := []struct {
		name  string
		value any
	}{
		{"pgid", info.Copy.String()}, {"osd", int(disk.Identity.OSD)}, {"cluster", disk.Identity.Cluster}, {"epoch", info.Epoch},
		{"last_update", info.LastUpdate.String()}, {"last_complete", info.LastComplete.String()}, {"log_tail", info.Tail.String()},
		{"epoch_created", info.Created}, {"last_epoch_started", info.Started}, {"last_epoch_clean", info.Clean},
		{"last_epoch_split", info.Split}, {"same_interval_since", info.IntervalSince}, {"incomplete", info.Incomplete},
		{"num_objects", info.Objects}, {"num_bytes", info.Bytes}, {"num_missing", info.Missing},
	}
	value := fields{}
	for _, row := range rows {
		value[row.name] = row.value
	}
	return a.report(value, func() {
		for _, row := range rows {
			a.line("%s: %v", row.name, row.value)
		}
	})
}

func storedCopy(o offlinetool.Object) string {
	return offlinetool.Copy{PG: o.PG, Shard: o.Shard}.String()
}

func storedObjectFields(o offlinetool.Object) (value fields, name string) {
	value = fields{"pgid": storedCopy(o), "hash": o.Hash, "version": o.Version.String(), "size": o.Size, "mtime": o.Modified.UTC().Format(time.RFC3339Nano)}
	if name = display.Name(o.Name.Name); o.Name.Namespace != "" {
		name += " in " + display.Name(o.Name.Namespace)
	}
	if o.Snap != 0 {
		value["snap"], value["snaps"] = o.Snap, orEmpty(o.Serves())
		name += fmt.Sprintf(" (clone %d, for snapshots %d)", o.Snap, o.Serves())
	}
	return withBytes(withBytes(value, "name", o.Name.Name), "namespace", o.Name.Namespace), name
}

func (a *app) showStoredLog(disk *offlinetool.Disk, pg *osdmap.PGID) error {
	list := a.newStream()
	err := disk.Log(*pg, func(entry offlinetool.Entry) {
		value, name := storedObjectFields(entry.Object)
		if value["op"], value["prior_version"] = "modify", entry.Prior.String(); entry.Deleted {
			value["op"] = "delete"
		}
		list.add(value, "%-10s %-10s %s %10d  %s", entry.Version, "("+entry.Prior.String()+")", value["op"], entry.Size, name)
	})
	if errors.Is(err, offlinetool.ErrNoPG) {
		return err
	}
	return errors.Join(err, list.end())
}

func (a *app) listStoredObjects(disk *offlinetool.Disk, pg *osdmap.PGID) error {
	list := a.newStream()
	add := func(o offlinetool.Object) {
		value, name := storedObjectFields(o)
		list.add(value, "%-7s %-10s %10d  %s", storedCopy(o), o.Version, o.Size, name)
	}
	var copies []offlinetool.Copy
	var err error
	if pg != nil {
		err = disk.Objects(*pg, add)
	} else {
		copies, err = disk.Copies()
	}
	for _, c := range copies {
		err = errors.Join(err, disk.Shard(c.Shard).Objects(c.PG, add))
	}
	if errors.Is(err, offlinetool.ErrNoPG) {
		return err
	}
	return errors.Join(err, list.end())
}

func (a *app) checkStore(flags storeFlags, _ []string) error {
	disk, err := offlinetool.Open(flags.path)
	var checked offlinetool.Checked
	var listed []string
	problems := 0
	report := func(err error) {
		if problems++; a.format != "json" {
			a.line("%v", err)
		} else if problems <= maxListedProblems {
			listed = append(listed, err.Error())
		}
	}
	if err == nil {
		defer disk.Close()
		progress := display.NewProgress("checking", display.Bytes, 0)
		checked, err = disk.Shard(flags.shard).Check(flags.pg, report, func(so offlinetool.Checked) { progress.Set(so.Bytes, 0, "") })
		progress.End()
	}
	if errors.Is(err, journal.ErrCorrupt) {
		report(err)
	} else if err != nil {
		return err
	}
	err = a.report(fields{
		"num_pgs": checked.PGs, "num_objects": checked.Objects, "num_bytes": checked.Bytes, "tail_cut": checked.TailCut,
		"num_errors": problems, "errors": orEmpty(listed),
	}, func() {
		if checked.TailCut {
			a.line("the journal ends in a torn write, which is usual after a crash")
		}
		a.line("checked %d PGs, %d objects, %d bytes: %d errors", checked.PGs, checked.Objects, checked.Bytes, problems)
	})
	if problems > 0 {
		return errors.New("the disk is damaged: if its OSD starts, `shoal pg repair PGID` mends objects from other copies; " +
			"if not, `shoal disk replace` rebuilds it, and `shoal store export --skip-damaged` saves what only it holds")
	}
	return err
}

// stream writes a list too long to hold: lines, or a JSON array.
type stream struct {
	*app
	items int
	err   error
}

func (a *app) newStream() *stream { return &stream{app: a} }

func (s *stream) add(value any, format string, args ...any) {
	if s.format != "json" {
		s.line(format, args...)
		return
	}
	var encoded strings.Builder
	s.err = errors.Join(s.err, display.JSON(&encoded, value))
	separator := ","
	if s.items++; s.items == 1 {
		separator = "["
	}
	fmt.Fprint(s.out, separator, strings.ReplaceAll("\n"+strings.TrimSpace(encoded.String()), "\n", "\n  "))
}

func (s *stream) end() error {
	if s.items == 0 {
		return s.report([]any{}, func() {})
	}
	fmt.Fprintln(s.out, "\n]")
	return s.err
}
