package transport

import (
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"testing"

	"github.com/pagemesh/pagemesh"
)

func TestSocketsOfEachFamily(t *testing.T) {
	for bound, dialled := range map[string]string{"127.0.0.1:0": "127.0.0.1", "0.0.0.0:0": "127.0.0.1", "[::1]:0": "::1", "[::]:0": "::1%lo"} {
		t.Run(bound, func(t *testing.T) {
			to := netip.MustParseAddr(dialled)
			if probe, err := net.ListenPacket("udp", netip.AddrPortFrom(to, 0).String()); err != nil {
				t.Skip("this machine lacks the address:", err)
			} else {
				defer probe.Close()
			}
			c := Config{Listen: netip.MustParseAddrPort(bound), Interface: "lo", Keys: []pagemesh.Key{oldKey}, Bulk: BulkQUIC, Log: slog.New(slog.DiscardHandler)}
			asker, holder := listenWith(t, c), listenWith(t, c)
			holder.self.Addr = netip.AddrPortFrom(to, holder.self.Addr.Port())
			holder.Serve(new(stub))
			wantBlock(t, asker, holder)
		})
	}
}

func TestPingFollowsAStream(t *testing.T) {
	asker, holder := listen(t, anyPort, oldKey), listen(t, anyPort, oldKey)
	holder.Serve(new(stub))
	var forwards sync.WaitGroup
	for range 16 {
		forwards.Go(func() { wantBlock(t, asker, holder) })
	}
	forwards.Wait()
	if err := asker.Ping(t.Context(), holder.self); err != nil {
		t.Errorf("a ping gives %v", err)
	}
}
