package mesh

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/wait"
	"github.com/pagemesh/pagemesh/transport"
)

// Reason is why a peer is avoided.
type Reason string

// The reasons. Only a silent peer is also avoided as a coordinator.
const (
	Silent  Reason = "silent"
	Slow    Reason = "slow"
	Stalled Reason = "stalled"
	Corrupt Reason = "corrupt"
)

type role int

const (
	asHolder role = iota
	asCoordinator
	roles
)

const (
	// A slow or stalled peer is avoided for firstPenalty, then twice as long each time.
	firstPenalty   = 5 * time.Second
	longestPenalty = 5 * time.Minute
	corruptPenalty = time.Hour
	// cutOffAfter peers falling silent in a row suggest that the fault is on our side.
	cutOffAfter = 2
)

// errAvoided is the error of a call that was not made, or was given up, because of its peer's standing.
var errAvoided = errors.New("the node is being avoided")

// health is what this node has learnt of its peers from its own calls. Gossip
// needs many seconds to notice a death; a reader may wait for it only once.
type health struct {
	log *slog.Logger
	// abort is transport.Endpoint.Abort.
	abort func(node pagemesh.Node, cause error, forwardsOnly bool)
	// trouble has a value after a peer has fallen silent.
	trouble chan struct{}

	mu       sync.Mutex // guards the rest, and all standings; nothing blocks under it
	peers    map[pagemesh.Node]*standing
	troubled map[pagemesh.Node]*standing // those that are silent or have a penalty
	inARow   int
}

type standing struct {
	silent  bool
	reason  Reason // of the penalty
	until   time.Time
	penalty time.Duration
	pace    pace
	// inProgress counts the calls.
	inProgress [roles]int
}

func newHealth(log *slog.Logger, abort func(pagemesh.Node, error, bool)) *health {
	return &health{
		log: log, abort: abort, trouble: make(chan struct{}, 1),
		peers: map[pagemesh.Node]*standing{}, troubled: map[pagemesh.Node]*standing{},
	}
}

func (h *health) standing(node pagemesh.Node) *standing {
	s := h.peers[node]
	if s == nil {
		s = new(standing)
		h.peers[node] = s
	}
	return s
}

func (s *standing) avoided(r role) Reason {
	switch {
	case s.silent:
		return Silent
	case r == asHolder && time.Now().Before(s.until):
		return s.reason
	}
	return ""
}

// call makes a call unless the peer is avoided, and learns from how it ends.
func (h *health) call(ctx context.Context, node pagemesh.Node, r role, do func(context.Context) error) error {
	h.mu.Lock()
	s := h.standing(node)
	if s.avoided(r) != "" || h.inARow >= cutOffAfter {
		h.mu.Unlock()
		return errAvoided
	}
	s.inProgress[r]++
	h.mu.Unlock()

	err := do(ctx)

	h.mu.Lock()
	defer h.mu.Unlock()
	s.inProgress[r]--
	_, refused := errors.AsType[transport.Refusal](err)
	switch {
	case err == nil || refused:
		h.inARow = 0
	case ctx.Err() != nil || errors.Is(err, errAvoided) || h.peers[node] != s:
	case errors.Is(err, transport.ErrCorrupt):
		h.punish(node, s, Corrupt, err)
	case errors.Is(err, transport.ErrStalled) && r == asHolder:
		h.punish(node, s, Stalled, err)
	case !s.silent:
		h.silence(node, s, err)
	}
	return err
}

func (h *health) silence(node pagemesh.Node, s *standing, cause error) {
	h.log.Warn("a node does not answer; reading around it until it does", "node", node.Name, "address", node.Addr, "error", cause,
		"cure", "if it is up, check that no firewall drops UDP to that port, and that it has one of our keys")
	s.silent = true
	h.troubled[node] = s
	h.inARow++
	h.abort(node, errAvoided, false)
	wait.Wake(h.trouble)
}

// punish avoids a holder for a while, and ends the forwards that wait for it.
func (h *health) punish(node pagemesh.Node, s *standing, why Reason, cause error) {
	if s.avoided(asHolder) != "" && (why != Corrupt || s.reason == Corrupt) {
		return
	}
	if time.Since(s.until) > longestPenalty {
		s.penalty = 0
	}
	s.penalty = min(max(firstPenalty, 2*s.penalty), longestPenalty)
	level := slog.LevelWarn
	if why == Corrupt {
		s.penalty, level = corruptPenalty, slog.LevelError
	}
	h.log.Log(context.Background(), level, "avoiding a "+string(why)+" node", "node", node.Name, "address", node.Addr, "for", s.penalty, "error", cause)
	s.reason, s.until, s.pace.spell = why, time.Now().Add(s.penalty), 0
	h.troubled[node] = s
	h.abort(node, errAvoided, true)
}

// answered takes note of a reply to a ping, and reports whether the peer had been silent.
func (h *health) answered(node pagemesh.Node) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.inARow = 0
	s := h.peers[node]
	if s == nil || !s.silent {
		return false
	}
	h.log.Info("a node answers again", "node", node.Name)
	s.silent = false
	return true
}

// giveUp stops pinging a peer that gossip does not know, once its penalty is over.
func (h *health) giveUp(node pagemesh.Node, member bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch s := h.peers[node]; {
	case s == nil || member:
	case s.until.IsZero():
		// A coordinator that has not heard of its death may name it for a while yet.
		s.reason, s.until = Silent, time.Now().Add(time.Minute)
	case time.Now().After(s.until):
		delete(h.peers, node)
		delete(h.troubled, node)
	}
}

// keepOnly forgets peers that are no longer members. Silent ones are left to giveUp.
func (h *health) keepOnly(member func(pagemesh.Node) bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for node, s := range h.peers {
		if !member(node) && !s.silent {
			delete(h.peers, node)
			delete(h.troubled, node)
		}
	}
}

// silentPeers also reports whether this node seems to be cut off from all.
func (h *health) silentPeers() (silent []pagemesh.Node, cutOff bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for node, s := range h.troubled {
		if s.silent {
			silent = append(silent, node)
		}
	}
	return silent, h.inARow >= cutOffAfter
}

func (h *health) avoided() (names []pagemesh.NodeName) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for node, s := range h.troubled {
		if s.avoided(asHolder) == "" {
			delete(h.troubled, node)
		} else {
			names = append(names, node.Name)
		}
	}
	return names
}

func (h *health) reason(node pagemesh.Node) Reason {
	h.mu.Lock()
	defer h.mu.Unlock()
	if s := h.peers[node]; s != nil {
		return s.avoided(asHolder)
	}
	return ""
}
