package membership

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// Seed is a node to join: a host name or IP, and its gossip port.
type Seed struct {
	Host string
	Port uint16
}

// ParseSeed reads HOST or HOST:PORT. An IPv6 address needs brackets only before a port.
func ParseSeed(text string, defaultPort uint16) (Seed, error) {
	text = strings.TrimSpace(text)
	bare := text
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		bare = text[1 : len(text)-1]
	}
	if ip, ok := canonicalIP(bare); ok {
		return Seed{ip, defaultPort}, nil
	}
	seed := Seed{text, defaultPort}
	if strings.Contains(text, ":") {
		host, portText, err := net.SplitHostPort(text)
		if err != nil {
			return Seed{}, fmt.Errorf("%q is not HOST or HOST:PORT", text)
		}
		port, err := strconv.ParseUint(portText, 10, 16)
		if err != nil || port == 0 || port == 65535 {
			return Seed{}, fmt.Errorf("the port in %q is not a number from 1 to 65534", text)
		}
		seed = Seed{host, uint16(port)}
	}
	if ip, ok := canonicalIP(seed.Host); ok {
		seed.Host = ip
	} else if !isHostName(seed.Host) {
		return Seed{}, fmt.Errorf("%q is not a host name or an IP address", seed.Host)
	}
	return seed, nil
}

// canonicalIP checks the zone itself: netip takes anything for one, even a port.
func canonicalIP(text string) (string, bool) {
	ip, err := netip.ParseAddr(text)
	return ip.Unmap().String(), err == nil && (ip.Zone() == "" || isHostName(ip.Zone()))
}

func isHostName(host string) bool {
	return host != "" && len(host) <= 253 && !strings.ContainsFunc(host, func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-._", r)
	})
}

func (s Seed) String() string { return net.JoinHostPort(s.Host, strconv.Itoa(int(s.Port))) }

func (s Seed) resolve(ctx context.Context) ([]netip.AddrPort, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", s.Host)
	addrs := make([]netip.AddrPort, len(ips))
	for i, ip := range ips {
		addrs[i] = netip.AddrPortFrom(ip.Unmap(), s.Port)
	}
	return addrs, err
}
