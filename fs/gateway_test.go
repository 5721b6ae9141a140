package fs

import (
	"bytes"
	"errors"
	"maps"
	"testing"

	"shoal/fs/internal/memstore"
)

func connectGateway(t *testing.T, cluster *memstore.Cluster) *user {
	return connectTuned(t, cluster, Options{Gateway: true}, func(f *FS) { f.unswept = true })
}

func TestAGatewaySeesAndStoresAtOnce(t *testing.T) {
	cluster := memstore.New("data")
	gateway, mount := connectGateway(t, cluster), connectLeasing(t, cluster)
	must(t, mount.put("f", []byte("old")))
	defer gateway.mustOpen("f", OpenOptions{}).Close(background)
	for size, describe := range map[int64]func() Attr{
		10: func() Attr { return gateway.mustFind("f") },
		20: func() Attr {
			page, _, err := gateway.ListPage(background, top, ListOptions{From: "f"})
			must(t, err)
			return page[0].Attr
		},
	} {
		must(t, mount.truncate("f", size))
		if got := describe().Size; got != size {
			t.Fatalf("an open file has size %d, not %d", got, size)
		}
	}
	must(t, errors.Join(mount.Close(background), gateway.mkdir("d"), gateway.mkdir("d/e"), gateway.unlink("f")))
	gateway.client.Kill()
	if all := expectSwept(t, cluster); len(all) != 2 || all["d/e"] != "/" {
		t.Fatalf("a killed gateway left %v", all)
	}
}

// upload puts a file in place as a gateway does.
func (u *user) upload(name, content string, allow func(ID) error) error {
	file, attr, err := u.CreateUnnamed(background, top, Spec{Mode: 0o644})
	if err != nil {
		return err
	}
	defer file.Close(background)
	err = errors.Join(file.WriteAt(background, []byte(content), 0), file.Sync(background),
		u.SetXattr(background, attr.ID, "user.content", []byte(content), XattrOptions{}))
	if err == nil {
		_, err = u.LinkOver(background, attr.ID, top, name, allow)
	}
	return err
}

func TestLinkOverReplacesWhatWasAllowed(t *testing.T) {
	cluster := memstore.New("data")
	a, b := connectGateway(t, cluster), connectGateway(t, cluster)
	must(t, errors.Join(a.mkdir("d"), a.upload("f", "one", nil)))
	expect(t, a.upload("d", "never", nil), ErrIsDirectory)
	first, changed := a.mustFind("f").ID, errors.New("changed")
	expect(t, a.upload("f", "never", func(old ID) error {
		if old != first {
			return changed
		}
		return b.upload("f", "two", nil)
	}), changed)
	page, _, err := a.ListPage(background, top, ListOptions{From: "e", Limit: 9, Xattr: "user.content"})
	if err != nil || len(page) != 1 || string(page[0].Xattr) != "two" {
		t.Fatalf("listed %+v (%v)", page, err)
	}
	must(t, errors.Join(a.Close(background), b.Close(background)))
	if all := expectSwept(t, cluster); len(all) != 2 || all["f"] != "two" {
		t.Fatalf("the tree is %v", all)
	}
}

func TestConditionalUnlinkAndManyXattrs(t *testing.T) {
	u := connectGateway(t, memstore.New("data"))
	must(t, u.upload("f", "one", nil))
	id := u.mustFind("f").ID
	want := map[string][]byte{"user.empty": {}}
	for _, name := range []string{"user.a", "user.b", "user.c"} {
		want[name] = noise(1, MaxXattrValue)
	}
	must(t, errors.Join(u.SetXattrs(background, id, want), u.SetXattrs(background, id, map[string][]byte{"user.content": nil})))
	expect(t, u.SetXattrs(background, id, map[string][]byte{"user.d": want["user.a"], "user.e": {1}}), ErrXattrsFull)
	if got, err := u.Xattrs(background, id); err != nil || !maps.EqualFunc(got, want, bytes.Equal) {
		t.Fatalf("got %d attributes (%v)", len(got), err)
	}
	expect(t, u.UnlinkIf(background, top, "f", id+1), ErrChanged)
	must(t, u.UnlinkIf(background, top, "f", id))
	expect(t, u.UnlinkIf(background, top, "f", id), ErrNotFound)
}
