package link

import (
	"bytes"
	"encoding/hex"
	"math"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/bpf"
	"github.com/pagemesh/pagemesh/internal/allocs"
)

var (
	gossip = netip.MustParseAddrPort("127.0.0.1:7475")
	spec   = cover.Spec{Origin: "/caf\xe9", At: "/data"}
	frames = []frame{
		{ID: 1, Message: Message{Configure: &Configure{
			Plan:  Plan{RunDir: "/run/x", Mounts: []cover.Spec{spec}, Listen: gossip, Settings: cbor.RawMessage{0xa0}},
			Table: 2, Known: []netip.AddrPort{gossip}, Force: true,
		}}},
		{ID: 2, Message: Message{Attach: &Attach{ID: 1, Mount: cover.Mount{Spec: spec, Export: "s:/x", RootInode: 2}}}},
		{ID: 3, Message: Message{Purge: &Purge{Mount: 1, Span: fusedev.Span{Node: 5, Length: -1}}}},
		{Message: Message{Lookup: &Lookup{Path: []byte("/\xff"), As: &origin.Cred{UID: 1, Groups: []uint32{2}}}}},
		{ID: 1, Reply: true, Message: Message{Probes: &bpf.Legacy{Descriptors: []int{7}}}},
		{ID: 2, Reply: true, Error: "cannot open /caf\xe9"},
	}
)

func encode(t testing.TB, f frame) []byte {
	t.Helper()
	body, err := cbor.Marshal(f)
	if err != nil {
		t.Fatal(err)
	}
	return body
}

func decode(body []byte) (frame, error) { return readBody(bytes.NewReader(body), uint32(len(body))) }

func TestFramesSurviveTheLink(t *testing.T) {
	for _, want := range frames {
		if got, err := decode(encode(t, want)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v is read as %+v (%v)", want, got, err)
		}
	}
}

// A supervisor outlives its workers, so these bytes must keep their meaning.
func TestFramesOfOtherReleases(t *testing.T) {
	for wire, want := range map[string]frame{
		"a2 0107 04a1 03f5":               {ID: 7, Message: Message{Serve: true}},
		"a2 0107 04a1 04f5":               {ID: 7, Message: Message{HandOver: true}},
		"a2 0107 04a1 05f5":               {ID: 7, Message: Message{Stop: true}},
		"a4 0107 02f5 036178 04a0":        {ID: 7, Reply: true, Error: "x"},
		"a2 04a2 0802 186380 1863626869 ": {Message: Message{Ended: 2}}, // with unknown fields
	} {
		body, _ := hex.DecodeString(strings.ReplaceAll(wire, " ", ""))
		if got, err := decode(body); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s is read as %+v (%v)", wire, got, err)
		}
	}
}

func FuzzReadBody(f *testing.F) {
	for _, frame := range frames {
		body := encode(f, frame)
		for _, length := range []int{len(body), len(body) - 1, len(body) + 1} {
			f.Add(body, uint32(length))
		}
	}
	f.Add([]byte{0xa0}, uint32(MaxFrame+1))
	f.Add([]byte{0xa0}, uint32(math.MaxUint32))
	f.Add([]byte("\xa1\x04\xa1\x09\x9a\x7f\xff\xff\xff"), uint32(9))
	f.Fuzz(func(t *testing.T, input []byte, length uint32) {
		defer allocs.Limit(t, len(input), MaxFrame)()
		rest := bytes.NewReader(input)
		got, err := readBody(rest, length)
		used := len(input) - rest.Len()
		if length > MaxFrame && (err == nil || used > 0) || err == nil && used != int(length) {
			t.Fatalf("a frame of length %d took %d bytes (%v)", length, used, err)
		}
		if err != nil {
			return
		}
		body := encode(t, got)
		if again, err := decode(body); err != nil || !bytes.Equal(encode(t, again), body) {
			t.Fatalf("%+v is read back as %+v (%v)", got, again, err)
		}
	})
}
