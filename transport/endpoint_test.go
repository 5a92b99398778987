package transport

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const patience = time.Minute

var (
	oldKey, newKey = pagemesh.Key{1}, pagemesh.Key{2}
	content        = bytes.Repeat([]byte("pagemesh!"), pagemesh.BlockSize)[:pagemesh.BlockSize]
	anyPort        = netip.MustParseAddrPort("127.0.0.1:0")
	// On an address of its own, no other socket takes or shares a port.
	ownAddress = netip.MustParseAddrPort("127.74.76.1:0")
)

type sendFunc = func([]byte, []pagemesh.Sum) error

// stub is a Handler that serves content, unless serve is set.
type stub struct {
	calls    atomic.Int32
	reported atomic.Pointer[[]coordinator.Holding]
	serve    func(context.Context, sendFunc) error
}

func (s *stub) Ask(asker pagemesh.Node, q coordinator.Question) coordinator.Answer {
	s.calls.Add(1)
	return coordinator.Answer{Version: q.Version, Turns: []coordinator.Turn{{Extent: q.Wanted[0], Holder: asker}}}
}

func (s *stub) Report(_ pagemesh.Node, holdings []coordinator.Holding) {
	s.calls.Add(1)
	s.reported.Store(&holdings)
}

func (s *stub) Serve(ctx context.Context, _ pagemesh.Node, f Forward, send sendFunc) error {
	s.calls.Add(1)
	if s.serve != nil {
		return s.serve(ctx, send)
	}
	data := content[:f.Extent.Length(f.Version.Size)]
	return send(data, pagemesh.Sums(data))
}

func (s *stub) Errand(_ context.Context, message []byte) []byte {
	s.calls.Add(1)
	return message
}

func listen(t *testing.T, addr netip.AddrPort, keys ...pagemesh.Key) *Endpoint {
	t.Helper()
	return listenWith(t, Config{Listen: addr, Keys: keys, Bulk: BulkQUIC, Log: slog.New(slog.DiscardHandler)})
}

func listenWith(t testing.TB, c Config) *Endpoint {
	t.Helper()
	c.Self = sender
	e, err := Listen(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = e.Close() })
	e.self.Addr = e.socket.LocalAddr().(*net.UDPAddr).AddrPort()
	e.SetTimeouts(Timeouts{Silence: patience, Stall: patience})
	return e
}

func pair(t *testing.T, h Handler) (client *Endpoint, server pagemesh.Node) {
	e := listen(t, anyPort, oldKey)
	e.Serve(h)
	return listen(t, anyPort, oldKey), e.self
}

// asEarlierRelease has an endpoint offer no sessions. Both ends of its connections then keep to the released protocol.
func (e *Endpoint) asEarlierRelease() *Endpoint {
	e.tls = e.tls.Clone()
	e.tls.NextProtos = []string{"pagemesh"}
	if e.laneTLS != nil {
		e.laneTLS.NextProtos = []string{"pagemesh-lane"}
	}
	return e
}

type pairFunc func(*testing.T, Handler) (*Endpoint, pagemesh.Node)

// onBothProtocols runs a test over QUIC, with a session and with a stream for each call.
func onBothProtocols(t *testing.T, test func(t *testing.T, pair pairFunc)) {
	t.Run("session", func(t *testing.T) { test(t, pair) })
	t.Run("earlier release", func(t *testing.T) {
		test(t, func(t *testing.T, h Handler) (*Endpoint, pagemesh.Node) {
			client, server := pair(t, h)
			return client.asEarlierRelease(), server
		})
	})
}

func fetch(ctx context.Context, e *Endpoint, from pagemesh.Node, f Forward) ([]byte, error) {
	data := make([]byte, f.Extent.Length(f.Version.Size))
	_, err := e.Forward(ctx, from, f, data)
	return data, err
}

func TestCalls(t *testing.T) { onBothProtocols(t, testCalls) }

func testCalls(t *testing.T, pair pairFunc) {
	var h stub
	client, server := pair(t, &h)
	a, err := client.Ask(t.Context(), server, question)
	if want := []coordinator.Turn{{Extent: extent, Holder: client.self}}; err != nil || !slices.Equal(a.Turns, want) {
		t.Errorf("the answer is %+v (%v), want %+v", a, err, want)
	}
	full := slices.Repeat([]coordinator.Holding{largestHolding(1 << 63)}, MaxHoldings)
	if err := client.Report(t.Context(), server, full); err != nil || !reflect.DeepEqual(h.reported.Load(), &full) {
		t.Errorf("the largest report did not arrive: %v", err)
	}
	var forwards sync.WaitGroup
	for first := range pagemesh.BlockPages {
		forwards.Go(func() {
			f := forward
			f.Extent.Pages = pagemesh.PageRange(first, pagemesh.BlockPages-first)
			if data, err := fetch(t.Context(), client, server, f); err != nil || !bytes.HasPrefix(content, data) {
				t.Errorf("the pages from %d did not arrive: %v", first, err)
			}
		})
	}
	forwards.Wait()
}

// A stream that is not finished keeps its place, and the connection would run out of them.
func TestStreamsAreReturned(t *testing.T) { onBothProtocols(t, testStreamsAreReturned) }

func testStreamsAreReturned(t *testing.T, pair pairFunc) {
	client, server := pair(t, &stub{serve: func(context.Context, sendFunc) error { return Stale }})
	for i := range maxStreams + 1 {
		if _, err := fetch(t.Context(), client, server, forward); !errors.Is(err, Stale) {
			t.Fatalf("forward %d: %v", i, err)
		}
		if err := client.Ping(t.Context(), server); err != nil {
			t.Fatalf("ping %d: %v", i, err)
		}
	}
}

func TestKeys(t *testing.T) {
	type keys = []pagemesh.Key
	for name, c := range map[string]struct {
		client, server keys
		works          bool
	}{
		"another key":                    {keys{newKey}, keys{oldKey}, false},
		"client sends an unknown key":    {keys{newKey, oldKey}, keys{oldKey}, false},
		"server sends an unknown key":    {keys{oldKey}, keys{newKey, oldKey}, false},
		"rotation: one accepts the new":  {keys{oldKey, newKey}, keys{oldKey}, true},
		"rotation: one sends the new":    {keys{newKey, oldKey}, keys{oldKey, newKey}, true},
		"rotation: one has lost the old": {keys{newKey, oldKey}, keys{newKey}, true},
	} {
		t.Run(name, func(t *testing.T) {
			var h stub
			client, server := listen(t, anyPort, c.client...), listen(t, anyPort, c.server...)
			server.Serve(&h)
			_, asked := client.Ask(t.Context(), server.self, question)
			_, read := fetch(t.Context(), client, server.self, forward)
			if (asked == nil) != c.works || (read == nil) != c.works || (h.calls.Load() > 0) != c.works {
				t.Errorf("ask: %v; read: %v; %d calls were handled", asked, read, h.calls.Load())
			}
		})
	}
	if _, err := Listen(Config{Listen: anyPort}); err == nil {
		t.Error("an endpoint listens without a key")
	}
}

func TestBadRepliesAreCaught(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*reply, *[]byte)
		want  error
	}{
		"an earlier release": {func(r *reply, _ *[]byte) { r.Data.Handle = 0 }, Missing},
		"another handle":     {func(r *reply, _ *[]byte) { r.Data.Handle++ }, ErrCorrupt},
		"nothing wrong":      {func(*reply, *[]byte) {}, nil},
		"flipped bit":        {func(_ *reply, data *[]byte) { (*data)[5000] ^= 1 }, ErrCorrupt},
		"too few sums":       {func(r *reply, _ *[]byte) { r.Data.Sums = r.Data.Sums[:1] }, ErrCorrupt},
		"another version":    {func(r *reply, _ *[]byte) { r.Data.Version.Ctime++ }, ErrCorrupt},
		"another file":       {func(r *reply, _ *[]byte) { r.Data.File.Inode++ }, ErrCorrupt},
		"other pages":        {func(r *reply, _ *[]byte) { r.Data.Extent.Pages <<= 1 }, ErrCorrupt},
		"no header":          {func(r *reply, _ *[]byte) { r.Data = nil }, ErrCorrupt},
		"cut short":          {func(_ *reply, data *[]byte) { *data = (*data)[:10] }, io.ErrUnexpectedEOF},
	} {
		data := slices.Clone(content[:2*pagemesh.PageSize])
		forward := forward
		forward.Handle, forward.Exact = 8, true
		r := reply{Data: new(forward.header(pagemesh.Sums(data)))}
		c.spoil(&r, &data)
		for _, protocol := range []string{sessionProtocol, streamCallProtocol} {
			t.Run(name+" by "+protocol, func(t *testing.T) {
				client, server := listen(t, anyPort, oldKey), listen(t, anyPort, oldKey)
				if protocol == streamCallProtocol {
					client.asEarlierRelease()
				}
				server.tasks.Go(func() { replyOnce(server, r, data) })
				if _, err := fetch(t.Context(), client, server.self, forward); !errors.Is(err, c.want) {
					t.Errorf("the error is %v, want %v", err, c.want)
				}
			})
		}
	}
}

// replyOnce gives any reply to the first call over QUIC. If it fails, the asker has hung up or says so.
func replyOnce(server *Endpoint, r reply, body []byte) {
	conn, err := server.listener.Accept(server.ctx)
	if err != nil {
		return
	}
	stream, err := conn.AcceptStream(server.ctx)
	if err != nil {
		return
	}
	w := newStreamWire(stream, new(atomic.Uint64))
	w.compact = conn.ConnectionState().TLS.NegotiatedProtocol == sessionProtocol
	w.single = !w.compact
	var id uint32
	for w.compact && id == greeting && err == nil {
		id, err = w.read(new(request), new(fields))
	}
	_ = w.send(server.ctx, patience, id, &r, body)
	if w.single {
		_ = stream.Close()
	}
}

func TestRequestsOfOtherReleases(t *testing.T) {
	var h stub
	client, server := pair(t, &h)
	conn, err := client.quic.Dial(t.Context(), net.UDPAddrFromAddrPort(server.Addr), client.asEarlierRelease().tls, quicConfig())
	if err != nil {
		t.Fatal(err)
	}
	call := func(frame []byte) error {
		stream, err := conn.OpenStreamSync(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		if _, err := stream.Write(frame); err != nil {
			return err
		}
		_ = stream.Close() // a failure shows in the read
		return readReply(stream, new(call).receive)
	}
	const unknown = "1863 82 01 6178"
	for wire, want := range map[string]error{
		"a4 0101 02" + wireSender + unknown + "03f5":                  nil,
		wireHead + "05a4" + unknown + wireSubject + "03" + wireExtent: nil,
		wireHead + unknown: Unsupported,
		"a3 0102 02" + wireSender + "05a3" + wireSubject + "03" + wireExtent: Unsupported,
	} {
		if err := call(framed(unhex(wire))); !errors.Is(err, want) {
			t.Errorf("%s: the error is %v, want %v", wire, err, want)
		}
	}
	gap := framed(unhex(wireHead + "05a3" + wireSubject + "03 a2 0101 0205"))
	for _, frame := range [][]byte{unhex("00040001"), framed(unhex("ff")), gap} {
		if call(frame) == nil {
			t.Errorf("%x is answered", frame)
		}
	}
	if err := client.Ping(t.Context(), server); err != nil || h.calls.Load() != 1 {
		t.Errorf("%d calls were handled, want 1; a ping gives %v", h.calls.Load(), err)
	}
}

func TestWaitingAskerHearsKeepAlivesAndCanHangUp(t *testing.T) {
	onBothProtocols(t, testWaitingAskerHearsKeepAlivesAndCanHangUp)
}

func testWaitingAskerHearsKeepAlivesAndCanHangUp(t *testing.T, pair pairFunc) {
	parked, released := make(chan struct{}), make(chan error, 1)
	client, server := pair(t, &stub{serve: func(ctx context.Context, _ sendFunc) error {
		close(parked)
		<-ctx.Done()
		released <- ctx.Err()
		return Busy
	}})
	ctx, hangUp := context.WithTimeout(t.Context(), patience)
	defer hangUp()
	result := make(chan error, 1)
	go func() {
		_, err := fetch(ctx, client, server, forward)
		result <- err
	}()
	<-parked
	p, _, _ := client.acquire(server, small)
	for before := p.heard.Load(); p.heard.Load() < before+2 && ctx.Err() == nil; {
		time.Sleep(5 * time.Millisecond)
	}
	hangUp()
	if asker, holder := <-result, <-released; !errors.Is(asker, context.Canceled) || !errors.Is(holder, context.Canceled) {
		t.Errorf("the asker got %v, and the holder %v", asker, holder)
	}
}

func TestTimeouts(t *testing.T) { onBothProtocols(t, testTimeouts) }

func testTimeouts(t *testing.T, pair pairFunc) {
	client, server := pair(t, &stub{serve: func(ctx context.Context, _ sendFunc) error {
		<-ctx.Done()
		return Busy
	}})
	client.SetTimeouts(Timeouts{Silence: patience, Stall: sweepEvery})
	if _, err := fetch(t.Context(), client, server, forward); !errors.Is(err, ErrStalled) {
		t.Errorf("a holder that never delivers gives %v", err)
	}
	deaf, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(anyPort))
	if err != nil {
		t.Fatal(err)
	}
	defer deaf.Close()
	client.SetTimeouts(Timeouts{Silence: sweepEvery, Stall: patience})
	if err := client.Ping(t.Context(), pagemesh.Node{Addr: deaf.LocalAddr().(*net.UDPAddr).AddrPort()}); !errors.Is(err, ErrSilent) {
		t.Errorf("a node that never answers gives %v", err)
	}
}

func TestCallAfterARestartDialsAgain(t *testing.T) {
	client, server := listen(t, anyPort, oldKey), listen(t, ownAddress, oldKey)
	server.Serve(new(stub))
	if err := errors.Join(client.Ping(t.Context(), server.self), server.Close()); err != nil {
		t.Fatal(err)
	}
	listen(t, server.self.Addr, oldKey).Serve(new(stub))
	if err := errors.Join(client.Ping(t.Context(), server.self), client.Close()); err != nil {
		t.Fatal(err)
	}
	if err := client.Ping(t.Context(), server.self); !errors.Is(err, net.ErrClosed) {
		t.Errorf("a call after Close gives %v", err)
	}
}

func TestConnectionsAreBounded(t *testing.T) {
	client, server := pair(t, new(stub))
	for life := range uint64(maxOutgoing) {
		client.peers[pagemesh.Node{Life: life}] = &peer{calls: 1, lastUsed: time.Unix(int64(life), 0), end: func(error) {}}
	}
	if err := client.Ping(t.Context(), server); !errors.Is(err, Busy) {
		t.Fatalf("with every connection in use, a call gives %v", err)
	}
	older, newer := pagemesh.Node{Life: 3}, pagemesh.Node{Life: 4}
	client.peers[older].calls, client.peers[newer].calls = 0, 0
	if err := client.Ping(t.Context(), server); err != nil || client.peers[older] != nil || len(client.peers) != maxOutgoing {
		t.Errorf("the idlest connection did not make room: %v", err)
	}
}

func TestConfigNeedsOnlyAKey(t *testing.T) {
	asker, holder := listenWith(t, Config{Keys: []pagemesh.Key{oldKey}}), onLane(t, BulkTLS, io.Discard)
	holder.Serve(new(stub))
	wantBlock(t, asker, holder)
}
