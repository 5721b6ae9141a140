package fs

import (
	"bytes"
	"testing"

	"shoal/fs/internal/memstore"
)

func TestReorderedReadsOfAStreamAreFetchedOnce(t *testing.T) {
	const part, parts, inOrder, group = maxFetch / 2, 40, 4, 4
	u := connect(t, memstore.New("data"))
	content := noise(1, parts*part)
	must(t, u.put("f", content))
	file := u.mustOpen("f", OpenOptions{})
	got := make([]byte, len(content))
	counts := u.count(func() {
		for index := range parts {
			if index >= inOrder {
				// Each group arrives backwards.
				index ^= group - 1
			}
			_, err := file.ReadAt(background, got[index*part:][:part], int64(index*part))
			must(t, err)
		}
	})
	must(t, file.Close(background))
	if !bytes.Equal(got, content) || counts.bytesAsked > len(content) {
		t.Fatalf("%d bytes were fetched for %d; they are right: %t", counts.bytesAsked, len(content), bytes.Equal(got, content))
	}
}
