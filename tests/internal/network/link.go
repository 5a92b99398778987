package network

import (
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
)

// A Rate is a link's speed in bits a second.
type Rate uint64

// Units of Rate.
const (
	Mbit Rate = 1e6
	Gbit Rate = 1e9
)

func (r Rate) String() string { return fmt.Sprintf("%g Mbit/s", float64(r)/float64(Mbit)) }

const (
	burstBytes = 256 << 10
	queueTime  = 50 * time.Millisecond
)

// bothEnds applies f to each end of the host's link.
func (h *Host) bothEnds(f func(*netlink.Handle, netlink.Link) error) error {
	if err := f(h.links, h.device); err != nil {
		return err
	}
	return f(h.network.ns.links, h.port)
}

// Shape limits the host's link to a rate, in each direction.
func (h *Host) Shape(rate Rate) error {
	bytesPerSecond := uint64(rate / 8)
	err := h.bothEnds(func(links *netlink.Handle, end netlink.Link) error {
		return links.QdiscReplace(&netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: end.Attrs().Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
			Rate:       bytesPerSecond,
			Buffer:     netlink.Xmittime(bytesPerSecond, burstBytes),
			Limit:      uint32(float64(bytesPerSecond)*queueTime.Seconds()) + burstBytes,
		})
	})
	if err != nil {
		return fmt.Errorf("shape the link of %s, which takes the kernel's sch_tbf: %w", h.Name, err)
	}
	return nil
}

// SetMTU sets the size of the largest packet on the host's link.
func (h *Host) SetMTU(mtu int) error {
	return h.bothEnds(func(links *netlink.Handle, end netlink.Link) error { return links.LinkSetMTU(end, mtu) })
}

// Traffic counts the bytes that crossed a host's link, headers included.
type Traffic struct{ Sent, Received int64 }

// Since returns the traffic after an earlier reading.
func (t Traffic) Since(earlier Traffic) Traffic {
	return Traffic{t.Sent - earlier.Sent, t.Received - earlier.Received}
}

// Traffic reads the counters of the host's port in the switch.
func (h *Host) Traffic() (Traffic, error) {
	port, err := h.network.ns.links.LinkByIndex(h.port.Attrs().Index)
	if err != nil {
		return Traffic{}, fmt.Errorf("read the counters of %s: %w", h.Name, err)
	}
	counted := port.Attrs().Statistics
	return Traffic{Sent: int64(counted.RxBytes), Received: int64(counted.TxBytes)}, nil
}
