package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/journal"
	offlinetool "shoal/pg/offline"
)

// fileName is "-" for the standard stream, which must not be a terminal.
func (f storeFlags) fileName(args []string, standard *os.File) (string, error) {
	name := f.file
	if len(args) > 0 && name != "" {
		return "", usagef("name the file once: as an argument, or with --file")
	} else if len(args) > 0 {
		name = args[0]
	}
	if name != "" && name != "-" {
		return name, nil
	} else if isTerminal(standard) {
		return "", usagef("FILE is missing")
	}
	return "-", nil
}

func (a *app) exportPG(flags storeFlags, args []string, skipDamaged bool) error {
	name, err := flags.fileName(args, os.Stdout)
	if err != nil {
		return err
	}
	disk, err := offlinetool.Open(flags.path)
	if err != nil {
		return err
	}
	defer disk.Close()
	var skipped func(offlinetool.Object, error)
	if skipDamaged {
		skipped = func(o offlinetool.Object, err error) {
			note("warning: %s is not whole: %v", display.Name(o.Name.Name), err)
		}
		if damage := disk.Damage(); damage != nil {
			note("warning: the export may lack the PG's last changes: %v", damage)
		}
	}
	var done offlinetool.Transfer
	err = a.writeExport(name, func(out io.Writer) (err error) {
		progress := display.NewProgress("exporting", display.Bytes, 0)
		defer progress.End()
		done, err = disk.Shard(flags.shard).Export(*flags.pg, io.MultiWriter(out, progress), skipped)
		return err
	})
	if errors.Is(err, journal.ErrCorrupt) && !skipDamaged {
		return fmt.Errorf("%w; --skip-damaged exports what can be read", err)
	} else if err != nil {
		return err
	}
	if warnIfPartial(done); name == "-" {
		return nil
	}
	return a.reportTransfer("exported", done, "")
}

// writeExport overwrites no file, which could be the last copy of another PG. A new one is durable on success
// and gone on failure.
func (a *app) writeExport(name string, write func(io.Writer) error) error {
	if name == "-" {
		return write(a.out)
	}
	info, err := os.Stat(name)
	if special := err == nil && !info.Mode().IsRegular(); special || err == nil && info.Size() == 0 {
		file, err := os.OpenFile(name, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		if err = write(file); err == nil && !special {
			err = file.Sync()
		}
		return errors.Join(err, file.Close())
	}
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrExist) {
		return fmt.Errorf("%s already exists: remove it, or choose another name", display.Name(name))
	} else if err != nil {
		return err
	}
	if err := errors.Join(write(file), file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(name))
	}
	parent, err := os.Open(filepath.Dir(name))
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}

// countedFile shows how far a file has been read, and can still seek.
type countedFile struct {
	io.ReadSeeker
	progress *display.Progress
}

func (f *countedFile) Read(buffer []byte) (int, error) {
	n, err := f.ReadSeeker.Read(buffer)
	f.progress.Add(int64(n))
	return n, err
}

func (a *app) importPG(flags storeFlags, args []string, rollBack bool) error {
	name, err := flags.fileName(args, os.Stdin)
	if err != nil {
		return err
	}
	file, err := openInput(name)
	if err != nil {
		return err
	}
	defer file.Close()
	in := &countedFile{file, display.NewProgress("reading", display.Bytes, 0)}
	replace := func(present, imported offlinetool.Info) error {
		in.progress.End()
		another := "one"
		if imported.LastUpdate.Before(present.LastUpdate) {
			another = "an OLDER one"
		}
		err := a.confirm("this deletes the disk's own copy of PG %s, %s, for %s %s", present.Copy, describeCopy(present), another, describeCopy(imported))
		in.progress = display.NewProgress("importing", display.Bytes, 0)
		return err
	}
	options := offlinetool.ImportOptions{PG: flags.pg, Replace: replace, RollBack: rollBack}
	if flags.shard != osdmap.NoShard {
		options.Shard = &flags.shard
	}
	done, err := offlinetool.Import(flags.path, in, options)
	if in.progress.End(); err != nil {
		return err
	}
	warnIfPartial(done)
	if done.Superseded {
		note("warning: the PG went on after this export was made, and will not serve until it has a later copy; " +
			"to give up the later writes, import again with --roll-back")
	} else if done.Outdated {
		note("warning: this export is older than what the disk held: the later writes are lost unless another OSD brings them")
	}
	advice := "; start the OSD for peering to find it"
	if done.Parts > 1 {
		advice = fmt.Sprintf(", into the %d PGs that it has split into%s", done.Parts, advice)
	}
	return a.reportTransfer("imported", done, advice)
}

func describeCopy(info offlinetool.Info) string {
	text := fmt.Sprintf("at %s with %d objects", info.LastUpdate, info.Objects)
	if info.Incomplete {
		return text + " (but INCOMPLETE)"
	} else if info.Missing > 0 {
		return fmt.Sprintf("%s (%d MISSING)", text, info.Missing)
	}
	return text
}

func warnIfPartial(done offlinetool.Transfer) {
	if done.Incomplete {
		note("warning: this copy is incomplete, and the PG cannot serve from it: export a whole one from another disk")
	} else if done.Missing > 0 {
		note("warning: this copy lacks the last version of %d objects, which only other copies can supply", done.Missing)
	}
}

func (a *app) reportTransfer(verb string, done offlinetool.Transfer, advice string) error {
	id := offlinetool.Copy{PG: done.PG, Shard: done.Shard}
	return a.report(fields{
		"pgid": id.String(), "from_osd": int(done.From), "last_update": done.LastUpdate.String(), "num_objects": done.Objects, "num_bytes": done.Bytes,
		"incomplete": done.Incomplete, "num_missing": done.Missing, "outdated": done.Outdated, "num_clones": done.Clones, "num_pgs": done.Parts,
	}, func() {
		a.line("%s PG %s of %s at %s: %d objects, %d bytes%s", verb, id, done.From, done.LastUpdate, done.Objects, done.Bytes, advice)
	})
}
