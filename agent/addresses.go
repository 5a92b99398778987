package agent

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pagemesh/pagemesh/internal/hostlist"
	"github.com/pagemesh/pagemesh/internal/spelling"
	"github.com/pagemesh/pagemesh/membership"
)

func (c Config) addresses(ctx context.Context) (listen netip.AddrPort, own netip.Addr, others []membership.Seed, err error) {
	if listen, err = listenAddress(ctx, c.Listen); err != nil {
		return listen, own, nil, &ConfigError{"listen", err}
	}
	if others, err = seeds(c.Join); err != nil {
		return listen, own, nil, &ConfigError{"join", err}
	}
	if name := strings.TrimSpace(c.Interface); name != "" {
		if own, err = addressOn(name, listen.Addr()); err != nil {
			return listen, own, nil, &ConfigError{"interface", err}
		}
		listen = netip.AddrPortFrom(own, listen.Port())
	}
	listen, own, err = advertise(ctx, listen, others)
	return listen, own, others, err
}

func metricsAddress(text string) (string, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return "", nil
	}
	_, port, err := net.SplitHostPort(text)
	if number, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil || number == 0 {
		return "", fmt.Errorf("--metrics is %.200q; give ADDR:PORT, or :PORT for all addresses", text)
	}
	return text, nil
}

func seeds(join []string) ([]membership.Seed, error) {
	if len(join) > hostlist.Max {
		return nil, fmt.Errorf("--join names %d nodes; the limit is %d, and a few are enough", len(join), hostlist.Max)
	}
	var all []membership.Seed
	for _, text := range join {
		if strings.TrimSpace(text) == "" {
			continue // a list that a script has made may end in a comma
		}
		seed, err := membership.ParseSeed(text, membership.DefaultPort)
		if err != nil {
			return nil, fmt.Errorf("--join: %w", err)
		}
		all = append(all, seed)
	}
	return all, nil
}

// listenAddress returns an invalid IP if the text has none.
func listenAddress(ctx context.Context, text string) (netip.AddrPort, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return netip.AddrPortFrom(netip.Addr{}, membership.DefaultPort), nil
	}
	portOnly := strings.HasPrefix(text, ":") && strings.Count(text, ":") == 1
	if portOnly {
		text = "0.0.0.0" + text
	}
	at, err := membership.ParseSeed(text, membership.DefaultPort)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("--listen: %w", err)
	}
	if portOnly {
		return netip.AddrPortFrom(netip.Addr{}, at.Port), nil
	}
	if strings.Contains(at.Host, "%") {
		return netip.AddrPort{}, fmt.Errorf("--listen: %q has a zone, which gossip cannot pass on; give an address that is not link-local", at.Host)
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", at.Host)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("--listen: %w; give an IP address of this node", err)
	}
	return netip.AddrPortFrom(ips[0].Unmap(), at.Port), nil
}

// advertise returns the address to bind, and the one to tell the others.
func advertise(ctx context.Context, listen netip.AddrPort, seeds []membership.Seed) (netip.AddrPort, netip.Addr, error) {
	if ip := listen.Addr(); ip.IsValid() && !ip.IsUnspecified() {
		return listen, ip, nil
	}
	ip, err := membership.ChooseAddress(ctx, seeds)
	if err != nil {
		return listen, ip, fmt.Errorf("%w; give this node's address with --listen", err)
	}
	all := netip.IPv4Unspecified()
	if ip.Is6() {
		all = netip.IPv6Unspecified()
	}
	return netip.AddrPortFrom(cmp.Or(listen.Addr(), all), listen.Port()), ip, nil
}

// addressOn returns the address to use on an interface: the given one, or else its first, IPv4 before IPv6.
func addressOn(name string, given netip.Addr) (netip.Addr, error) {
	all, err := net.Interfaces()
	if err != nil {
		return given, fmt.Errorf("--interface: %w", err)
	}
	i := slices.IndexFunc(all, func(each net.Interface) bool { return each.Name == name })
	if i < 0 {
		names := []string{"lo"}
		for _, each := range all {
			names = append(names, each.Name)
		}
		return given, fmt.Errorf("--interface: this node has no %.80q; the nearest is %q", name, spelling.Nearest(name, names))
	}
	addrs, err := all[i].Addrs()
	if err != nil {
		return given, fmt.Errorf("--interface: %w", err)
	}
	var ips []netip.Addr
	for _, a := range addrs {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && (prefix.Addr().Is4() || !prefix.Addr().IsLinkLocalUnicast()) {
			ips = append(ips, prefix.Addr())
		}
	}
	slices.SortStableFunc(ips, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	switch {
	case len(ips) == 0:
		return given, fmt.Errorf("--interface: %s has no address; give it one, or start the agent once the network is up", name)
	case !given.IsValid() || given.IsUnspecified():
		return ips[0], nil
	case !slices.Contains(ips, given):
		return given, fmt.Errorf("--listen is %s, but --interface %s has %s; leave the address out of --listen", given, name, ips[0])
	}
	return given, nil
}
