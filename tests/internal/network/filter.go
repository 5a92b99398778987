package network

import (
	"fmt"
	"os/exec"
	"strings"
)

// A Loss selects packets between a host and others, to be dropped.
type Loss struct {
	With    []*Host
	Percent int
	UDPOnly bool
}

// Cut is the loss of every packet to or from the others.
func Cut(others ...*Host) Loss { return Loss{With: others, Percent: 100} }

func (l Loss) rule(peerField string) string {
	var addrs []string
	for _, h := range l.With {
		addrs = append(addrs, h.Addr.String())
	}
	rule := fmt.Sprintf("ip %s { %s }", peerField, strings.Join(addrs, ", "))
	if l.UDPOnly {
		rule += " meta l4proto udp"
	}
	return rule + fmt.Sprintf(" numgen random mod 100 <= %d drop", l.Percent-1)
}

// Drop makes the host's port in the switch lose packets, in both directions,
// in place of any earlier loss. A rule on the host itself would not be silent:
// it fails the sender's system call.
func (h *Host) Drop(loss Loss) error {
	return h.filter(fmt.Sprintf(`table netdev %[1]s {
		chain sent { type filter hook ingress device %[1]s priority 0; %[2]s; }
	}`, h.Name, loss.rule("daddr")), fmt.Sprintf(`table netdev %[1]s {
		chain received { type filter hook ingress device %[2]s priority 0; %[3]s; }
	}`, h.Name, hostDevice, loss.rule("saddr")))
}

// Heal ends the loss that Drop began.
func (h *Host) Heal() error { return h.filter("", "") }

// filter replaces the host's tables at the two ends of its link.
func (h *Host) filter(inSwitch, inHost string) error {
	// Declaring a table first lets it be deleted whether or not it existed.
	clean := fmt.Sprintf("table netdev %[1]s\ndelete table netdev %[1]s\n", h.Name)
	if err := h.network.ns.nft(clean + inSwitch); err != nil {
		return err
	}
	return h.nft(clean + inHost)
}

func (ns *namespace) nft(script string) error {
	return ns.Do(func() error {
		cmd := exec.Command("nft", "-f", "-")
		cmd.Stdin = strings.NewReader(script + "\n")
		if output, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("nft: %w: %s", err, output)
		}
		return nil
	})
}
