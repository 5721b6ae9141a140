package codec

import (
	"bytes"
	"errors"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"
	"pgregory.net/rapid"
)

type version struct {
	Epoch uint32 `msgpack:"e"`
}

func (v version) IsZero() bool { return v.Epoch == 0 }

type record struct {
	version
	Name    string            `msgpack:"n"`
	Data    []byte            `msgpack:"d"`
	Hash    [4]byte           `msgpack:"h"`
	Signed  int64             `msgpack:"s"`
	Ratio   float64           `msgpack:"r"`
	Guard   *version          `msgpack:"g"`
	Address netip.Addr        `msgpack:"a"`
	When    time.Time         `msgpack:"w"`
	ByID    map[int32]version `msgpack:"m"`
	More    []record          `msgpack:"c"`
	Any     any               `msgpack:"x"`
	Local   int               `msgpack:"-"`
}

var sample = record{
	version: version{7}, Name: "\xff\x00name", Data: []byte{1, 2}, Hash: [4]byte{3}, Signed: -1 << 40, Ratio: 0.5,
	Guard: &version{}, Address: netip.MustParseAddr("127.0.0.1"), When: time.Unix(5, 6),
	ByID: map[int32]version{-1: {1}, 2: {}, 300: {3}}, More: []record{{}, {Name: "inner"}}, Any: "text",
}

func mustMarshal(t testing.TB, v any) []byte {
	t.Helper()
	encoded, err := Marshal(v)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

func TestRoundTripSharesNoMemory(t *testing.T) {
	for _, value := range []any{sample, &sample} {
		encoded := mustMarshal(t, value)
		var got record
		if err := Unmarshal(encoded, &got); err != nil {
			t.Fatal(err)
		}
		clear(encoded)
		if !reflect.DeepEqual(got, sample) {
			t.Fatalf("got %+v", got)
		}
	}
}

func TestEmptyFieldsAreOmittedAndUnknownOnesSkipped(t *testing.T) {
	if got := mustMarshal(t, record{version: version{1}, Data: []byte{}, Local: 1}); string(got) != "\x81\xa1e\x01" {
		t.Errorf("encoded as %q", got)
	}
	var older version
	if err := Unmarshal(mustMarshal(t, sample), &older); err != nil || older.Epoch != 7 {
		t.Errorf("got %v, %v", older, err)
	}
}

func TestEqualMapsGiveEqualBytes(t *testing.T) {
	first := mustMarshal(t, sample)
	for range 50 {
		if !bytes.Equal(first, mustMarshal(t, sample)) {
			t.Fatal("the encoding varies")
		}
	}
}

func TestEncodingMatchesTheLibrary(t *testing.T) {
	type wide struct {
		A, B, C, D, E, F, G, H int64
		I, J, K, L, M, N, O, P uint64
		Q                      string
		R                      bool
		S                      float32
		T                      []int16
		U                      [][]byte
	}
	rapid.Check(t, func(t *rapid.T) {
		value := rapid.Make[wide]().Draw(t, "value")
		value.Q += strings.Repeat("x", rapid.SampledFrom([]int{0, 31, 255, 65536}).Draw(t, "padding"))
		var want bytes.Buffer
		library := msgpack.NewEncoder(&want)
		library.UseCompactInts(true)
		library.SetOmitEmpty(true)
		got, err := Marshal(value)
		if err = errors.Join(err, library.Encode(value), validate(got)); err != nil || !bytes.Equal(got, want.Bytes()) {
			t.Fatalf("got %x, want %x, error %v", got, want.Bytes(), err)
		}
	})
}

func TestBadInputIsRefused(t *testing.T) {
	for input, want := range map[string]string{
		"":                                "ends inside",
		"\xc6\xff\xff\xff\xff":            "ends inside",
		"\xdd\xff\xff\xff\xff":            "ends inside",
		"\xdf\x7f\xff\xff\xff\x01":        "ends inside",
		"\xc1":                            "not a type code",
		"\x01\x02":                        "follow the value",
		"\x81\x90\x01":                    "decode *",
		strings.Repeat("\x91", 1_000_000): "nest more than",
		"\xdd\x00\x40\x00\x01" + strings.Repeat("\x00", maxEntries+1): "entries",
	} {
		var target map[any]any
		if err := Unmarshal([]byte(input), &target); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.12q: got %v, want %q", input, err, want)
		}
	}
}

func TestValuesThatCannotBeReadBackAreRefused(t *testing.T) {
	type loop struct{ Next *loop }
	type clash struct {
		A int `msgpack:"a"`
		B int `msgpack:"a"`
	}
	cycle := &loop{}
	cycle.Next = cycle
	for _, value := range []any{cycle, clash{}, make(chan int), make([]bool, maxEntries+1)} {
		if _, err := Marshal(value); err == nil {
			t.Errorf("%T was encoded", value)
		}
	}
}

func FuzzUnmarshal(f *testing.F) {
	f.Add(mustMarshal(f, sample))
	f.Add([]byte("\x81\xa1c\xdd\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second record
		if Unmarshal(data, &first) != nil {
			return
		}
		if err := Unmarshal(mustMarshal(t, first), &second); err != nil {
			t.Fatalf("what was decoded does not survive a round trip: %v", err)
		}
	})
}

func TestDecodingMatchesTheLibrary(t *testing.T) {
	type inner struct {
		Small int8     `msgpack:"s"`
		Wide  uint16   `msgpack:"w"`
		Names []string `msgpack:"n"`
	}
	type outer struct {
		inner
		Flag   bool             `msgpack:"f"`
		Middle int32            `msgpack:"m"`
		Large  uint64           `msgpack:"l"`
		Signed int              `msgpack:"i"`
		Data   []byte           `msgpack:"d"`
		Next   *inner           `msgpack:"p"`
		List   []*inner         `msgpack:"c"`
		Pair   [2]int16         `msgpack:"a"`
		ByName map[string]inner `msgpack:"b"`
	}
	part := rapid.Make[inner]()
	rapid.Check(t, func(t *rapid.T) {
		value := outer{
			part.Draw(t, "inner"), rapid.Bool().Draw(t, "flag"), rapid.Int32().Draw(t, "middle"), rapid.Uint64().Draw(t, "large"), rapid.Int().Draw(t, "signed"),
			rapid.SliceOf(rapid.Byte()).Draw(t, "data"), rapid.Ptr(part, true).Draw(t, "next"), rapid.SliceOf(rapid.Ptr(part, true)).Draw(t, "list"),
			rapid.Make[[2]int16]().Draw(t, "pair"), rapid.MapOf(rapid.String(), part).Draw(t, "map"),
		}
		// The library writes empty fields too, and numbers at their full width.
		for _, marshal := range []func(any) ([]byte, error){Marshal, msgpack.Marshal} {
			var ours, theirs outer
			encoded, err := marshal(&value)
			if err := errors.Join(err, Unmarshal(encoded, &ours), msgpack.Unmarshal(encoded, &theirs)); err != nil || !reflect.DeepEqual(ours, theirs) {
				t.Fatalf("got %+v, and the library %+v: %v", ours, theirs, err)
			}
		}
	})
}
