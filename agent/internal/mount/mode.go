package mount

import (
	"errors"
	"path"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/pages"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// mode is a consistency mode: the hooks that the calls run. It is found anew
// for each call, so a change applies at once, to open files too.
type mode interface {
	// shares says on which terms lookups, listings and opens may be answered from the catalog, if at all.
	shares() (catalog.Terms, bool)
	// freshness is how hard to ask the origin, given what close-to-open would do.
	freshness(usual origin.Freshness) origin.Freshness
	// lease is how long the kernel may use what the origin has just said.
	lease(usual time.Duration) time.Duration
	// change precedes an open for writing, and any change to names or attributes.
	change() error
	// disagree follows the discovery that a node's file is not as the catalog
	// says. It returns nil if the call should go on with what the origin says.
	disagree(*node) error
	// exact reports whether each read() must see what the server has.
	exact() bool
	// read gives the source of a version's pages that no peer has, or refuses that version.
	read(reader, pagemesh.Version) (pages.Origin, error)
	// write precedes a write, and may change how it is made.
	write(*op, held, *writing) error
	// flushed follows a close or a sync of a file that is open for writing.
	flushed(*node)
}

// closeToOpen asks the origin at every open, and trusts its caches in between.
type closeToOpen struct{}

func (closeToOpen) shares() (catalog.Terms, bool)                           { return catalog.Terms{}, false }
func (closeToOpen) freshness(usual origin.Freshness) origin.Freshness       { return usual }
func (closeToOpen) lease(usual time.Duration) time.Duration                 { return usual }
func (closeToOpen) change() error                                           { return nil }
func (closeToOpen) disagree(*node) error                                    { return nil }
func (closeToOpen) exact() bool                                             { return false }
func (closeToOpen) read(r reader, _ pagemesh.Version) (pages.Origin, error) { return r, nil }
func (closeToOpen) write(*op, held, *writing) error                         { return nil }

// flushed announces the change in every mode: other nodes may have leases.
func (closeToOpen) flushed(n *node) { n.fs.announce(n) }

// strict has files opened past the page cache, where the kernel can map such files.
// Elsewhere it gives no lease, so each read() asks for the attributes first, and
// loses the pages unless they are the server's. See FS.getOpenAttr.
type strict struct{ closeToOpen }

func (strict) freshness(usual origin.Freshness) origin.Freshness { return usual.Forced() }
func (strict) lease(time.Duration) time.Duration                 { return 0 }
func (strict) exact() bool                                       { return true }

func (strict) read(r reader, _ pagemesh.Version) (pages.Origin, error) {
	r.direct = true
	return r, nil
}

func (strict) write(_ *op, h held, w *writing) error {
	w.flags |= unix.RWF_DSYNC
	if w.direct = true; w.flags&unix.RWF_APPEND == 0 {
		return nil
	}
	_, err := h.file.Stat("", origin.FromServer) // the end of the file is where the server says
	return err
}

// strictReads is for files that a program has open which takes the mount for a local disk. Its writes are as usual.
type strictReads struct{ strict }

func (strictReads) write(*op, held, *writing) error { return nil }

// leased takes answers up to a term old. Its own go past the origin's caches, which may be older.
type leased struct {
	closeToOpen
	term time.Duration
}

// flushAfter is how long a write under a lease waits in the origin's cache before it is sent and announced.
const flushAfter = 250 * time.Millisecond

func (l leased) shares() (catalog.Terms, bool)                   { return catalog.Terms{Lease: l.term}, true }
func (leased) freshness(usual origin.Freshness) origin.Freshness { return usual.Forced() }
func (l leased) lease(usual time.Duration) time.Duration         { return min(usual, l.term/2) }

func (leased) disagree(n *node) error {
	n.fs.announce(n)
	return nil
}

func (leased) write(o *op, h held, _ *writing) error {
	o.flushSoon(h.handle)
	return nil
}

// immutable keeps what it has first seen. Files that were open for writing before stay so.
type immutable struct{ closeToOpen }

func (immutable) shares() (catalog.Terms, bool) { return catalog.Terms{Frozen: true}, true }
func (immutable) change() error                 { return unix.EROFS }
func (immutable) disagree(*node) error          { return unix.ESTALE }

func (immutable) read(r reader, v pagemesh.Version) (pages.Origin, error) {
	switch h := r.handle; {
	case h.cache.Writing():
		return r, nil
	case h.loan.Load() != nil && h.loan.Load().version != v:
		return nil, unix.ESTALE
	}
	return verifier{r, v}, nil
}

func modeFor(m policy.Mode) mode {
	switch m.Kind {
	case policy.Strict:
		return strict{}
	case policy.Lease:
		return leased{term: m.Term}
	case policy.Immutable:
		return immutable{}
	}
	return closeToOpen{}
}

// modeAt returns the mode of a name in a directory.
func (fs *FS) modeAt(at place) mode {
	table := fs.Policies.Load()
	if table.Uniform() && at.parent != 0 {
		return fs.standard
	}
	fs.mu.Lock()
	below, known := fs.pathOf(at)
	fs.mu.Unlock()
	if !known {
		return closeToOpen{} // what has no name is nobody else's to see
	}
	return modeFor(table.Decide(path.Join(fs.At, below), fs.Standard).Mode)
}

// modeOf returns the mode of a node.
func (fs *FS) modeOf(n *node) mode {
	m := fs.ruledMode(n)
	if fs.strictOpens.Load() == 0 || m == (strict{}) || m == (immutable{}) {
		return m
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n.strictOpens > 0 {
		return strictReads{}
	}
	return m
}

// ruledMode returns the mode of the name by which a node was last seen.
func (fs *FS) ruledMode(n *node) mode {
	if fs.Policies.Load().Uniform() && fs.standard == (closeToOpen{}) {
		return fs.standard
	}
	fs.mu.Lock()
	at := n.place()
	fs.mu.Unlock()
	return fs.modeAt(at)
}

// place returns the node's latest. The root's has no name, and a nameless file's no parent. The caller holds mu.
func (n *node) place() place {
	switch {
	case len(n.places) > 0:
		return n.places[0]
	case n == n.fs.root:
		return place{parent: rootNode}
	}
	return place{}
}

// mayChange is mode.change for some names, and for their directories.
func (fs *FS) mayChange(names ...place) (err error) {
	for _, at := range names {
		err = errors.Join(err, fs.modeAt(at).change(), fs.modeAt(place{parent: at.parent}).change())
	}
	return err
}

// shared reports whether a node's mode takes answers from the catalog.
func (fs *FS) shared(n *node) bool {
	_, shares := fs.modeOf(n).shares()
	return shares
}
