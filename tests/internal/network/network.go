// Package network builds a switched network out of namespaces: one for each
// host, and one for the bridge that joins them.
package network

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"syscall"

	"github.com/vishvananda/netlink"

	"github.com/pagemesh/pagemesh/tests/internal/child"
)

const (
	prefixBits = 16
	hostDevice = "eth0"
)

// A Network is one switch.
type Network struct {
	ns     *namespace
	bridge netlink.Link
	hosts  []*Host
}

// A Host is a machine with one link to the switch.
type Host struct {
	*namespace
	Name string
	Addr netip.Addr

	network      *Network
	device, port netlink.Link // the link's ends: in the host, and in the switch
}

// New returns a switch without hosts.
func New() (*Network, error) {
	ns, err := newNamespace()
	if err != nil {
		return nil, err
	}
	n := &Network{ns: ns}
	if err = ns.links.LinkAdd(&netlink.Bridge{LinkAttrs: named("switch")}); err == nil {
		n.bridge, err = ns.up("switch")
	}
	if err != nil {
		n.Close()
		return nil, fmt.Errorf("create a bridge: %w", err)
	}
	return n, nil
}

func named(name string) netlink.LinkAttrs {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	return attrs
}

// Add plugs in a new host. All addresses must share their first two bytes.
func (n *Network) Add(name string, addr netip.Addr) (*Host, error) {
	ns, err := newNamespace()
	if err != nil {
		return nil, err
	}
	h := &Host{namespace: ns, Name: name, Addr: addr, network: n}
	n.hosts = append(n.hosts, h)
	if err := h.plugIn(); err != nil {
		return nil, fmt.Errorf("connect %s: %w", name, err)
	}
	return h, nil
}

func (h *Host) plugIn() (err error) {
	veth := netlink.NewVeth(named(h.Name))
	veth.MasterIndex, veth.PeerName, veth.PeerNamespace = h.network.bridge.Attrs().Index, hostDevice, netlink.NsFd(h.fd)
	if err := h.network.ns.links.LinkAdd(veth); err != nil {
		return err
	}
	if h.port, err = h.network.ns.up(h.Name); err != nil {
		return err
	}
	if h.device, err = h.up(hostDevice); err != nil {
		return err
	}
	if _, err := h.up("lo"); err != nil {
		return err
	}
	return h.AddAddress(h.Addr)
}

// Close removes the network, once its hosts' processes are gone.
func (n *Network) Close() {
	for _, h := range n.hosts {
		h.close()
	}
	n.ns.close()
}

func linkAddress(addr netip.Addr) *netlink.Addr {
	// Without the flag, an IPv6 address is of no use for its first second.
	return &netlink.Addr{IPNet: &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(prefixBits, addr.BitLen())}, Flags: syscall.IFA_F_NODAD}
}

// AddAddress gives the host's link another address.
func (h *Host) AddAddress(addr netip.Addr) error { return h.links.AddrAdd(h.device, linkAddress(addr)) }

// AddDeadEnd gives the host another interface, which leads nowhere and has the default route.
func (h *Host) AddDeadEnd(addr netip.Addr) error {
	const name = "admin0"
	if err := h.links.LinkAdd(&netlink.Bridge{LinkAttrs: named(name)}); err != nil {
		return err
	}
	link, err := h.up(name)
	if err != nil {
		return err
	}
	return errors.Join(
		h.links.AddrAdd(link, linkAddress(addr)),
		h.links.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Gw: addr.Next().AsSlice()}),
	)
}

// Start starts a command on the host.
func (h *Host) Start(cmd *exec.Cmd, logFile string) (p *child.Process, err error) {
	err = h.Do(func() (err error) {
		p, err = child.Start(cmd, logFile)
		return err
	})
	return p, err
}
