package fs

import (
	"errors"
	"strings"
	"testing"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

func TestRevisionFollowsTheBytesAndNothingElse(t *testing.T) {
	cluster := stripedCluster(t)
	u, other := connectLeasing(t, cluster), connect(t, cluster)
	must(t, errors.Join(u.put("f", noise(1, 30_000)), u.put("same", noise(1, 30_000)), u.snapshot("s")))
	first := other.mustFind("f")
	seen := map[uint64]bool{first.Revision: true, other.mustFind("same").Revision: true}
	for name, change := range map[string]func(*File) error{
		"overwrite in the head": func(file *File) error { return file.WriteAt(background, []byte("x"), 0) },
		"overwrite":             func(file *File) error { return file.WriteAt(background, []byte("x"), 20_000) },
		"punch":                 func(file *File) error { return file.PunchHole(background, 5000, 1) },
		"roll back":             func(file *File) error { return file.Rollback(background, "s") },
		"cut and grow":          func(file *File) error { return errors.Join(u.truncate("f", 10), file.Grow(background, 30_000)) },
		"append and cut": func(file *File) error {
			_, err := file.Append(background, []byte("x"))
			return errors.Join(err, u.truncate("f", 30_000))
		},
	} {
		file := u.mustOpen("f", OpenOptions{Write: true})
		must(t, change(file))
		own := u.mustFind("f").Revision
		_, err := u.SetAttr(background, first.ID, Change{Modified: &first.Modified})
		must(t, errors.Join(err, file.Close(background), u.chmod("f", 0o600), u.link("f", "g"), u.unlink("f"), u.rename("g", "f")))
		must(t, u.SetXattr(background, first.ID, "user.x", nil, XattrOptions{}))
		entries, _, err := other.List(background, top, "", 1)
		must(t, err)
		if now := entries[0].Attr; seen[now.Revision] || now.Revision != own || now.Size != first.Size || !now.Modified.Equal(first.Modified) {
			t.Fatalf("%s: the writer has revision %x, and a listing %+v", name, own, now)
		}
		seen[own] = true
	}
}

func TestRevisionChangesIfAnOverwriteIsNeverCommitted(t *testing.T) {
	for _, ending := range []string{"killed", "killed in a punch", "failed"} {
		cluster := stripedCluster(t)
		u, writer := connect(t, cluster), connect(t, cluster)
		must(t, errors.Join(u.put("f", noise(1, 30_000)), writer.put("other", noise(2, 30_000))))
		before, other, file := u.mustFind("f").Revision, u.mustFind("other").Revision, openUntended(writer)
		switch ending {
		case "killed":
			must(t, errors.Join(file.WriteAt(background, []byte("x"), 20_000), file.SyncData(background)))
			writer.client.Kill()
		case "killed in a punch":
			writer.client.SetHook(func(name object.Name, steps []object.Step) error {
				if name == format.Object(file.node.id.number(), 0) && object.Changes(steps) {
					writer.client.Kill()
				}
				return nil
			})
			_ = file.PunchHole(background, 20_000, 1)
		default:
			writer.client.SetHook(func(name object.Name, _ []object.Step) error {
				if strings.HasSuffix(name.Name, ".2") {
					return object.ErrIO
				}
				return nil
			})
			expect(t, errors.Join(file.WriteAt(background, noise(3, 8000), 4096), file.Sync(background)), object.ErrIO)
		}
		eventually(t, ending+": a new revision", func() bool { return u.sweep(background, top) == nil && u.mustFind("f").Revision != before })
		if u.mustFind("other").Revision != other {
			t.Fatalf("%s: a file that was closed has a new revision", ending)
		}
	}
}

func TestAPunchDoesNotUseUpTheRevisionOfAWrite(t *testing.T) {
	cluster := stripedCluster(t)
	u, reader := connect(t, cluster), connect(t, cluster)
	must(t, u.put("f", noise(1, 30_000)))
	file := openUntended(u)
	must(t, errors.Join(file.WriteAt(background, []byte("x"), 20_000), file.PunchHole(background, 5000, 1)))
	before := reader.mustFind("f").Revision
	if must(t, file.Close(background)); reader.mustFind("f").Revision == before {
		t.Fatal("the write was stored under the revision that the file had without it")
	}
}
