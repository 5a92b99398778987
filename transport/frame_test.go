package transport

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"net/netip"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/internal/allocs"
)

var (
	sender   = pagemesh.Node{Name: "n1", Addr: netip.MustParseAddrPort("127.0.0.1:7476"), Life: 9}
	file     = pagemesh.File{FileSystem: pagemesh.FileSystem{0xf5}, Inode: 7}
	version  = pagemesh.Version{Size: 2*pagemesh.BlockSize - 100, Mtime: 1, Ctime: 2}
	extent   = pagemesh.Extent{Block: 1, Pages: 0b110}
	forward  = Forward{File: file, Version: version, Extent: extent, Ticket: 5}
	question = coordinator.Question{File: file, Version: version, Wanted: []pagemesh.Extent{extent}, Avoid: []pagemesh.NodeName{"a"}, Failed: "f"}
	answer   = coordinator.Answer{Version: version, Ticket: 5, Turns: []coordinator.Turn{{Extent: extent, Holder: sender}}}
	holding  = coordinator.Holding{File: file, Version: version, Extents: []pagemesh.Extent{extent}, Resting: true}
)

// These bytes are the protocol. Fields may be added; to change one needs a new protocol version.
const (
	wireSender  = "a3 01626e31 02467f000001341d 0309"
	wireFile    = "a2 0150f5000000000000000000000000000000 0207"
	wireVersion = "a3 011a0007ff9c 0201 0302"
	wireExtent  = "a2 0101 0206"
	wireHead    = "a3 0101 02" + wireSender
	wireSubject = "01" + wireFile + "02" + wireVersion
)

var (
	wireRequests = map[string]request{
		wireHead + "03f5": {Ping: true},
		wireHead + "04a5" + wireSubject + "0381" + wireExtent + "04816161 056166": {Question: &question},
		wireHead + "05a4" + wireSubject + "03" + wireExtent + "0405":              {Forward: &forward},
		wireHead + "0681a4" + wireSubject + "0381" + wireExtent + "04f5":          {Report: []coordinator.Holding{holding}},
		wireHead + "05a5" + wireSubject + "03" + wireExtent + "0508 06f5":         {Forward: &Forward{File: file, Version: version, Extent: extent, Handle: 8, Exact: true}},
		wireHead + "0aa3 02467f000001341d 03467f000001341d 0401":                  {Hello: &hello{false, sender.Addr, sender.Addr, small}},
		wireHead + "0741aa":           {Command: []byte{0xaa}},
		wireHead + "08f5":             {Ballast: true},
		wireHead + "09a2 0103 0241aa": {Call: &serviceCall{3, []byte{0xaa}}},
		wireHead + "0aa3 01f5 02467f000001341d 03467f000001341d": {Hello: &hello{true, sender.Addr, sender.Addr, bulk}},
	}
	wireReplies = map[string]reply{
		"a0":            {},
		"a1 0101":       {Refusal: Missing},
		"a1 0102":       {Refusal: Stale},
		"a1 0103":       {Refusal: Busy},
		"a1 0104":       {Refusal: Unsupported},
		"a1 0441aa":     {Result: []byte{0xaa}},
		"a1 0507":       {Length: 7},
		"a1 0663746c73": {Lane: BulkTLS},
		"a1 02a3 01" + wireVersion + "0205 0381a2 01" + wireExtent + "02" + wireSender: {Answer: &answer},
		"a1 03a4" + wireSubject + "03" + wireExtent + "04820a0b":                       {Data: &dataHeader{file, version, extent, []pagemesh.Sum{10, 11}, 0}},
		"a1 03a5" + wireSubject + "03" + wireExtent + "04810a 0508":                    {Data: &dataHeader{file, version, extent, []pagemesh.Sum{10}, 8}},
	}
)

func unhex(text string) []byte {
	body, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return body
}

func framed(body []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
}

var keepAlive [lengthSize]byte

func encodeFrame(m message) ([]byte, error) {
	var c codec
	err := appendFrame(&c, m, false)
	return c.bytes, err
}

func readFrame(r io.Reader, m message) error { return new(frameReader).read(r, m, new(fields)) }

func checkWire(t *testing.T, wire string, m, decoded message) {
	t.Helper()
	want := framed(unhex(wire))
	if got, err := encodeFrame(m); err != nil || !bytes.Equal(got, want) {
		t.Errorf("%+v encodes as\n%x (%v), want\n%x", m, got, err, want)
	}
	if err := readFrame(bytes.NewReader(want), decoded); err != nil || !reflect.DeepEqual(decoded, m) {
		t.Errorf("%x decodes as %+v (%v), want %+v", want, decoded, err, m)
	}
}

func TestWireEncoding(t *testing.T) {
	for wire, r := range wireRequests {
		r.Protocol, r.From = protocol, sender
		checkWire(t, wire, &r, new(request))
	}
	for wire, r := range wireReplies {
		checkWire(t, wire, &r, new(reply))
	}
}

func TestLargeFrameIsRefusedBeforeAllocation(t *testing.T) {
	for _, length := range []uint32{MaxFrame + 1, 1 << 30, math.MaxUint32} {
		input := bytes.NewReader(append(binary.BigEndian.AppendUint32(nil, length), "body"...))
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := readFrame(input, new(request))
		runtime.ReadMemStats(&after)
		if took := after.TotalAlloc - before.TotalAlloc; err == nil || input.Len() != len("body") || took > MaxFrame {
			t.Errorf("a length of %d: error %v, %d bytes left unread, %d allocated", length, err, input.Len(), took)
		}
	}
	if _, err := encodeFrame(&reply{Data: &dataHeader{Sums: make([]pagemesh.Sum, MaxFrame)}}); err == nil {
		t.Error("a frame over the limit was encoded")
	}
}

func FuzzFrame(f *testing.F) {
	for wire := range wireRequests {
		f.Add(framed(unhex(wire)))
	}
	for _, wire := range []string{"", "0000", "00000000", "00000002a1", "ffffffff", "00000001f6", "00000007a1069a7fffffff"} {
		f.Add(unhex(wire))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		defer allocs.Limit(t, len(input), 0)()
		var r request
		rest := bytes.NewReader(input)
		err := readFrame(rest, &r)
		if errors.Is(err, errKeepAlive) != bytes.HasPrefix(input, keepAlive[:]) {
			t.Fatalf("the error is %v", err)
		}
		if used := len(input) - rest.Len(); err == nil && used != 4+int(binary.BigEndian.Uint32(input)) {
			t.Fatalf("the frame took %d bytes", used)
		}
	})
}

func TestKeepAlivesPrecedeAReply(t *testing.T) {
	input := bytes.NewReader(slices.Concat(keepAlive[:], keepAlive[:], framed(unhex("a1 0109"))))
	err := readReply(input, new(call).receive)
	if refusal, ok := errors.AsType[Refusal](err); !ok || refusal.Wrong() || refusal.Error() != Busy.Error() {
		t.Errorf("an unknown refusal gives %v", err)
	}
}
