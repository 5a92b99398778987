package membership

import (
	"net"
	"net/netip"
	"testing"

	"github.com/hashicorp/memberlist"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/allocs"
)

// wireMeta is part of the protocol between nodes.
const wireMeta = "\xa2\x01\x09\x02\xf5"

func TestMeta(t *testing.T) {
	self := Member{pagemesh.Node{Name: "n1", Addr: netip.MustParseAddrPort("127.0.0.1:7476"), Life: 9}, true, "", false}
	if got := (&delegate{&Cluster{self: self}}).NodeMeta(memberlist.MetaMaxSize); string(got) != wireMeta {
		t.Errorf("the meta is %x, want %x", got, wireMeta)
	}
	zoned := self
	zoned.Zone, zoned.Groupable = "r7", true
	if got := (&delegate{&Cluster{self: zoned}}).NodeMeta(memberlist.MetaMaxSize); string(got) != "\xa4\x01\x09\x02\xf5\x03\x62r7\x04\xf5" {
		t.Errorf("the meta with a zone is %x", got)
	}
	const withUnknownField = "\xa3\x01\x09\x17\x61x\x02\xf5"
	for meta, want := range map[string]Member{wireMeta: self, withUnknownField: self, "": {}, wireMeta[:3]: {}} {
		got, ok := decodeMember(&memberlist.Node{Name: "n1", Addr: net.IPv4(127, 0, 0, 1), Port: DefaultPort, Meta: []byte(meta)})
		if got != want || ok != (want == self) {
			t.Errorf("%x gives %+v, %v", meta, got, ok)
		}
	}
}

func FuzzMeta(f *testing.F) {
	f.Add([]byte(wireMeta), []byte{127, 0, 0, 1}, uint16(DefaultPort))
	f.Add([]byte(wireMeta), []byte(net.IPv6loopback), uint16(65535))
	f.Add([]byte("\xbb\x7f\xff\xff\xff\xff\xff\xff\xff"), []byte{1}, uint16(1))
	f.Fuzz(func(t *testing.T, meta, ip []byte, port uint16) {
		defer allocs.Limit(t, len(meta), 0)()
		n := &memberlist.Node{Name: "n1", Addr: ip, Port: port, Meta: meta}
		m, ok := decodeMember(n)
		if !ok {
			return
		}
		if !m.Addr.IsValid() || m.Addr.Port() == 0 || m.Gossip().String() != n.Address() {
			t.Fatalf("the node at %s is admitted as %+v", n.Address(), m)
		}
		n.Meta = (&delegate{&Cluster{self: m}}).NodeMeta(memberlist.MetaMaxSize)
		if again, _ := decodeMember(n); again != m {
			t.Fatalf("%+v comes back as %+v", m, again)
		}
	})
}
