package fs

import (
	"bytes"
	"errors"
	"testing"
)

// withLostPart returns a client of a pool whose joined file "f" has lost the head of its first part, and a check that
// the bytes in all its other objects are still there.
func withLostPart(t *testing.T) (u *user, expectTheRest func()) {
	u = connect(t, stripedCluster(t))
	ids, all := u.putParts(30_000, 30_000)
	must(t, u.complete("f", ids))
	u.finishReclaiming()
	_, err := u.do(background, ids[0], deleteOp())
	must(t, err)
	for offset := range smallLayout.ObjectSize {
		all[smallLayout.FileOffset(0, offset)] = 0
	}
	return u, func() {
		t.Helper()
		if got, err := u.get("f"); err != nil || !bytes.Equal(got, all) {
			t.Fatalf("the bytes that were not lost are gone too (%v)", err)
		}
	}
}

func TestAWriteToALostPartSparesTheRest(t *testing.T) {
	u, expectTheRest := withLostPart(t)
	file := u.mustOpen("f", OpenOptions{Write: true})
	err := errors.Join(file.WriteAt(background, []byte("x"), 0), file.Close(background))
	expectTheRest()
	expect(t, err, ErrCorrupt)
}

func TestRepairSparesWhatIsLeftOfALostPart(t *testing.T) {
	u, expectTheRest := withLostPart(t)
	report, err := u.Check(background, 1, CheckOptions{Repair: true})
	expectTheRest()
	if err != nil || len(report.Problems) != 1 || report.Problems[0].Kind != Unreadable {
		t.Fatalf("a check found %+v (%v)", report.Problems, err)
	}
}
