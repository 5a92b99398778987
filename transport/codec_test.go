package transport

import (
	"bytes"
	"errors"
	"net/netip"
	"reflect"
	"testing"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/internal/allocs"
)

// These bytes are the protocol. Fields may be appended; to change one needs a new kind.
const (
	binaryVersion = "000000000007ff9c 0000000000000001 0000000000000002"
	binarySubject = "f5000000000000000000000000000000 0000000000000007" + binaryVersion
	binaryExtent  = "0000000000000001 0000000000000006"
	binarySender  = "0002 6e31 0006 7f000001341d 0000000000000009"
)

var (
	binaryRequests = map[string]request{
		"01" + binarySubject + "0001" + binaryExtent + "0001 000161 000166 00 00":    {Question: &question},
		"03" + binarySubject + binaryExtent + "0000000000000000 0000000000000005 00": {Forward: &forward},
	}
	binaryReplies = map[string]reply{
		"02" + binaryVersion + "0000000000000005 0001" + binaryExtent + binarySender + "0000": {Answer: &answer},
		"02" + binaryVersion + "0000000000000000 0000 0001" + binarySender + "0000000000000003": {
			Answer: &coordinator.Answer{Version: version, Hints: []coordinator.Hint{{Holder: sender, Blocks: 3}}},
		},
		"04" + binarySubject + binaryExtent + "0000000000000008 0002 0000000a 0000000b": {Data: &dataHeader{file, version, extent, []pagemesh.Sum{10, 11}, 8}},
		"05 02": {Refusal: Stale},
	}
)

func encodeBinary(t *testing.T, m message) []byte {
	t.Helper()
	var c codec
	if err := appendFrame(&c, m, true); err != nil {
		t.Fatal(err)
	}
	return c.bytes
}

func checkBinary[M request | reply](t *testing.T, wire string, m *M) {
	t.Helper()
	decode := func(body []byte) (*M, error) {
		decoded := new(M)
		return decoded, readFrame(bytes.NewReader(framed(body)), any(decoded).(message))
	}
	want := unhex(wire)
	if got := encodeBinary(t, any(m).(message)); !bytes.Equal(got, framed(want)) {
		t.Errorf("%+v encodes as\n%x, want\n%x", m, got, framed(want))
	}
	for _, body := range [][]byte{want, append(want, "a later release's field"...)} {
		if decoded, err := decode(body); err != nil || !reflect.DeepEqual(decoded, m) {
			t.Errorf("%x decodes as %+v (%v), want %+v", body, decoded, err, m)
		}
	}
	for n := 1; n < len(want); n++ {
		if _, err := decode(want[:n]); !errors.Is(err, errMalformed) {
			t.Errorf("%x, which is cut short, gives %v", want[:n], err)
		}
	}
}

func TestBinaryEncoding(t *testing.T) {
	for wire, r := range binaryRequests {
		checkBinary(t, wire, &r)
	}
	for wire, r := range binaryReplies {
		checkBinary(t, wire, &r)
	}
	long := &request{Question: &coordinator.Question{Wanted: make([]pagemesh.Extent, 1<<16)}}
	if err := appendFrame(new(codec), long, true); !errors.Is(err, errMalformed) {
		t.Errorf("a list that is too long gives %v", err)
	}
}

// fill gives every exported field a value that is not zero.
func fill(v reflect.Value) {
	switch {
	case !v.CanSet():
	case v.Type() == reflect.TypeFor[netip.AddrPort]():
		v.Set(reflect.ValueOf(netip.MustParseAddrPort("[fe80::1%fifteen-letters]:1")))
	case v.CanInt():
		v.SetInt(-7)
	case v.CanUint():
		v.SetUint(7)
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.Kind() == reflect.String:
		v.SetString("seven")
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i))
		}
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fallthrough
	default:
		for i := range v.Len() {
			fill(v.Index(i))
		}
	}
}

func filled[T any]() *T {
	v := new(T)
	fill(reflect.ValueOf(v).Elem())
	return v
}

// A field that is added to one of these messages must be added to its function in codec.go too.
func TestBinaryEncodingHasEveryField(t *testing.T) {
	for _, m := range []message{
		&request{Question: filled[coordinator.Question]()}, &request{Forward: filled[Forward]()},
		&reply{Answer: filled[coordinator.Answer]()}, &reply{Data: filled[dataHeader]()},
	} {
		decoded := reflect.New(reflect.TypeOf(m).Elem()).Interface().(message)
		if err := readFrame(bytes.NewReader(encodeBinary(t, m)), decoded); err != nil || !reflect.DeepEqual(decoded, m) {
			t.Errorf("%x does not decode to what was encoded (%v)", encodeBinary(t, m), err)
		}
	}
}

// What decodes must survive another trip, and must not depend on the message that was decoded before it.
func FuzzBinary(f *testing.F) {
	for wire := range binaryRequests {
		f.Add(unhex(wire))
	}
	for wire := range binaryReplies {
		f.Add(unhex(wire))
	}
	f.Add(unhex("7f"))
	f.Add(unhex("02" + binaryVersion + "0000000000000005 ffff"))
	f.Fuzz(func(t *testing.T, body []byte) {
		defer allocs.Limit(t, len(body), 0)()
		for _, fresh := range []func() message{func() message { return new(request) }, func() message { return new(reply) }} {
			first, afterAnother, again := fresh(), fresh(), fresh()
			if len(body) == 0 || body[0] >= firstCBOR || readFrame(bytes.NewReader(framed(body)), first) != nil {
				continue
			}
			used := &fields{question: *filled[coordinator.Question](), answer: *filled[coordinator.Answer](), forward: *filled[Forward](), header: *filled[dataHeader]()}
			err := errors.Join(new(frameReader).read(bytes.NewReader(framed(body)), afterAnother, used), readFrame(bytes.NewReader(encodeBinary(t, first)), again))
			if err != nil || !reflect.DeepEqual(afterAnother, first) || !reflect.DeepEqual(again, first) {
				t.Fatalf("%+v becomes %+v and %+v (%v)", first, afterAnother, again, err)
			}
		}
	})
}
