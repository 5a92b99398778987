package transport

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/allocs"
)

// A lane has no way back into step, so a message must take exactly the bytes that it announces.
func FuzzLaneMessage(f *testing.F) {
	for wire := range wireRequests {
		f.Add(slices.Concat(unhex("00000001 00000000"), framed(unhex(wire))))
	}
	for wire := range wireReplies {
		f.Add(slices.Concat(unhex("00000002 00000003"), framed(unhex(wire)), []byte("bodies")))
	}
	for _, wire := range []string{
		"", "00000001 0000", "00000007 00000000 00000000", "00000007 00000001 00000000 ff",
		"00000001 00040000 00000001a0", "00000001 00040001 00000001a0", "00000001 ffffffff 00000001a0", "00000001 00000000 ffffffff",
	} {
		f.Add(unhex(wire))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		defer allocs.Limit(t, len(input), 0)()
		checkLaneMessage(t, input, new(request))
		checkLaneMessage(t, input, new(reply))
	})
}

func checkLaneMessage(t *testing.T, input []byte, m message) {
	rest := bytes.NewReader(input)
	w := &wire{in: rest}
	call, err := w.read(m, new(fields))
	body := &w.body
	if err != nil && !errors.Is(err, errKeepAlive) {
		return
	}
	number := func(at int) int64 { return int64(binary.BigEndian.Uint32(input[at:])) }
	if int64(call) != number(0) || body.N != number(4) || body.N > pagemesh.BlockSize || (err != nil) != (number(headSize) == 0) {
		t.Fatalf("call %d has a body of %d bytes (%v)", call, body.N, err)
	}
	whole := headSize + 4 + number(headSize) + body.N
	if err := w.skip(); (err == nil) != (whole <= rest.Size()) || err == nil && rest.Size()-int64(rest.Len()) != whole {
		t.Fatalf("a message of %d bytes leaves %d of %d (%v)", whole, rest.Len(), rest.Size(), err)
	}
}

// Hosts without the key reach this decoder. What follows a record may be a clear body, which TLS must not get.
func FuzzRecords(f *testing.F) {
	for _, wire := range []string{"", "1703", "1703030000", "1703030002 aabb ccdd", "1703030001 aa 1703030001 bb", "170303ffff aa"} {
		f.Add(unhex(wire), uint8(0))
		f.Add(unhex(wire), uint8(200))
	}
	f.Fuzz(func(t *testing.T, input []byte, size uint8) {
		defer allocs.Limit(t, len(input), 0)()
		const header = 5
		for _, arriving := range []io.Reader{bytes.NewReader(input), iotest.OneByteReader(bytes.NewReader(input))} {
			r, part := records{in: bufio.NewReaderSize(arriving, smallReadBuffer)}, make([]byte, 1+int(size))
			for at, end := 0, 0; ; {
				if at == end && at+header <= len(input) {
					end += header + int(binary.BigEndian.Uint16(input[at+3:]))
				}
				n, err := r.Read(part)
				if at+n > end || !bytes.HasPrefix(input[at:], part[:n]) || n == 0 && err == nil {
					t.Fatalf("a read at %d gives %x (%v), and the record ends at %d", at, part[:n], err, end)
				}
				at += n
				if err != nil {
					if at < min(end, len(input)) {
						t.Fatalf("the reads end at %d, within a record: %v", at, err)
					}
					break
				}
			}
		}
	})
}
