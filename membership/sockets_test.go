package membership

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log"
	"net"
	"net/netip"
	"testing"
)

func TestOnlyOurEncryptionReachesMemberlist(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	var (
		s   *sockets
		err = errors.New("not tried")
	)
	// The UDP port of a free TCP port's number may be taken.
	for tries := 0; err != nil && tries < 20; tries++ {
		s, err = listen(ctx, netip.MustParseAddrPort("127.0.0.1:0"), "", log.New(io.Discard, "", 0))
	}
	if err != nil {
		t.Fatal(err)
	}
	defer func() { stop(); _ = s.Shutdown() }()
	send := func(network string, message []byte) {
		conn, err := net.Dial(network, s.tcp.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		if _, err := conn.Write(message); err != nil {
			t.Fatal(err)
		}
	}

	send("udp", []byte{0, 7})
	send("udp", []byte{encryptionVersion, 7})
	if p := <-s.PacketCh(); p.Buf[0] != encryptionVersion {
		t.Errorf("the packet %v has passed", p.Buf)
	}

	// More than maxStreams in all, so each must give its place back.
	for range maxStreams {
		for message, want := range map[string]error{"\x0a\x00\x00\x00\x02\x01x": nil, "\x0a\x00\x00\x00\x02\x00x": errForeignStream, "\xf4\x01x": errForeignStream} {
			send("tcp", []byte(message))
			conn := <-s.StreamCh()
			got, err := io.ReadAll(conn)
			_ = conn.Close()
			if !errors.Is(err, want) || want == nil && !bytes.Equal(got, []byte(message)) {
				t.Fatalf("the stream %q gives %q (%v)", message, got, err)
			}
		}
	}
}
