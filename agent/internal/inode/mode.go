package inode

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// Mode is a consistency mode, with what it means for a call. The zero Mode is close-to-open.
//
//   - Close-to-open asks the origin at every open, and trusts its caches in between.
//   - Strict has files opened past the page cache, where the kernel can map such files. Elsewhere it gives
//     no timeout, so each read() asks for the attributes first, and loses the pages unless they are the server's.
//   - A lease takes answers up to a term old. Its own go past the origin's caches, which may be older.
//   - Immutable keeps what it has first seen. Files that were open for writing before stay so.
type Mode struct {
	policy.Mode
	// readsOnly is for a file that a program has open which takes the mount for a local disk. Its writes are as usual.
	readsOnly bool
}

// Leased reports whether the mode is a lease.
func (m Mode) Leased() bool { return m.Kind == policy.Lease }

// Immutable reports whether the mode is that.
func (m Mode) Immutable() bool { return m.Kind == policy.Immutable }

// SharesMetadata reports whether lookups, listings and opens may be answered from the catalog.
func (m Mode) SharesMetadata() bool { return m.Leased() || m.Immutable() }

// Exact reports whether each read() must see what the server has.
func (m Mode) Exact() bool { return m.Kind == policy.Strict }

// WritesThrough reports whether each write() must reach the server.
func (m Mode) WritesThrough() bool { return m.Exact() && !m.readsOnly }

// Freshness returns how hard to ask the origin, given what close-to-open would do.
func (m Mode) Freshness(usual origin.Freshness) origin.Freshness {
	if m.Exact() || m.Leased() {
		return usual.Forced()
	}
	return usual
}

// Timeout returns how long the kernel may use what the origin has just said.
func (m Mode) Timeout(usual time.Duration) time.Duration {
	switch {
	case m.Exact():
		return 0
	case m.Leased():
		return min(usual, m.Term/2)
	}
	return usual
}

// MayChange precedes an open for writing, and any change to names or attributes.
func (m Mode) MayChange() error {
	if m.Immutable() {
		return unix.EROFS
	}
	return nil
}

// Disagrees follows the discovery that the inode's file is not as the catalog
// says. It returns nil if the call should go on with what the origin says.
func (n *Inode) Disagrees(m Mode) error {
	if m.Immutable() {
		return unix.ESTALE
	}
	if m.Leased() {
		n.Announce()
	}
	return nil
}
