package membership

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ChooseAddress returns the IP that this node should advertise: the source
// address of the route to its seeds. Without such a route it is an address of
// the default route's interface, or else of any. It sends nothing but DNS queries.
func ChooseAddress(ctx context.Context, seeds []Seed) (netip.Addr, error) {
	// The agent must serve at once, whatever the state of DNS.
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	var loopback netip.Addr
	for _, seed := range seeds {
		addrs, _ := seed.resolve(ctx) // a seed without an address has no say
		for _, addr := range addrs {
			switch source := sourceFor(addr.Addr()); {
			case !source.IsValid():
			case !source.IsLoopback():
				return source, nil
			case seed.Host == "localhost" || seed.Host == addr.Addr().String():
				// A host's own name may resolve to loopback too, but is not meant so.
				loopback = source
			}
		}
	}
	if loopback.IsValid() {
		return loopback, nil
	}
	return defaultAddress()
}

func sourceFor(destination netip.Addr) netip.Addr {
	routes, err := netlink.RouteGet(destination.AsSlice())
	if err != nil || len(routes) == 0 {
		return netip.Addr{}
	}
	return fromIP(routes[0].Src)
}

func defaultAddress() (netip.Addr, error) {
	addrs, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	if err != nil {
		return netip.Addr{}, fmt.Errorf("list this node's addresses: %w", err)
	}
	routes, err := netlink.RouteList(nil, netlink.FAMILY_ALL)
	if err != nil {
		return netip.Addr{}, fmt.Errorf("list this node's routes: %w", err)
	}
	outward := map[int]bool{}
	for _, r := range routes {
		if r.Dst == nil || r.Dst.IP.IsUnspecified() {
			outward[r.LinkIndex] = true
		}
	}
	best := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	for _, a := range addrs { // IPv4 comes first
		ip := fromIP(a.IP)
		if a.Scope != unix.RT_SCOPE_UNIVERSE || !ip.IsGlobalUnicast() {
			continue
		}
		if outward[a.LinkIndex] {
			return ip, nil
		}
		if best.IsLoopback() {
			best = ip
		}
	}
	return best, nil
}

func fromIP(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}
