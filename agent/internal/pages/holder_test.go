package pages

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/transport"
)

var (
	id      = pagemesh.File{Inode: 7}
	version = pagemesh.Version{Size: 3 * pagemesh.BlockSize, Ctime: 2}
	newer   = pagemesh.Version{Size: version.Size, Ctime: 3}
	whole   = transport.Forward{File: id, Version: version, Extent: pagemesh.Extent{Pages: ^pagemesh.Pages(0)}}
)

// node has block 0 of a file, and is fetching block 1.
type node struct {
	*Holder
	file      *cache.File
	data      []byte
	server    pagemesh.Version
	serverErr error
	hurried   bool
}

func newNode() *node { return newNodeWith(0) }

func newNodeWith(handle pagemesh.Handle) *node {
	n := &node{data: make([]byte, pagemesh.BlockSize), server: version}
	_, _ = rand.NewChaCha8([32]byte{}).Read(n.data)
	store := cache.NewStore(time.Second, 100, n)
	n.Holder, n.file = NewHolder(store, func() { n.hurried = true }), store.Add(pagemesh.Identity{File: id, Handle: handle}, n)
	view := n.file.Open(version, cache.Now(), false)
	m := n.file.Begin(&view, true, 0, buffer.Get(pagemesh.BlockSize))
	m.Complete(m.Flights[0], pagemesh.Sums(n.data), true)
	m.End()
	n.file.Begin(&view, true, pagemesh.BlockSize, buffer.Get(pagemesh.BlockSize)).Flights[0].SetTicket(5)
	return n
}

func (n *node) Retrieve(_ context.Context, offset int64, into []byte) (int, error) {
	return copy(into, n.data[offset:]), nil
}
func (n *node) ServerVersion(context.Context) (pagemesh.Version, error)            { return n.server, n.serverErr }
func (*node) Resident(pagemesh.Block) pagemesh.Pages                               { return 0 }
func (*node) Keep(*pagemesh.Version)                                               {}
func (*node) Changed(pagemesh.File, pagemesh.Version, pagemesh.Block, cache.Cause) {}

func TestServe(t *testing.T) {
	n, f := newNode(), whole
	f.Extent.Pages = 0b110
	want := n.data[pagemesh.PageSize : 3*pagemesh.PageSize]
	for _, sendErr := range []error{nil, io.ErrClosedPipe} {
		err := n.Serve(t.Context(), f, func(data []byte, sums []pagemesh.Sum) error {
			if !slices.Equal(data, want) || !slices.Equal(sums, pagemesh.Sums(want)) {
				t.Error("the bytes or the sums are wrong")
			}
			return sendErr
		})
		if !errors.Is(err, sendErr) || n.Served() != uint64(len(want)) {
			t.Errorf("%d bytes count as served (%v)", n.Served(), err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*node, *transport.Forward)
		want  transport.Refusal
		holds bool // block 0, afterwards
	}{
		"another file":         {func(_ *node, f *transport.Forward) { f.File.Inode++ }, transport.Missing, true},
		"another block":        {func(_ *node, f *transport.Forward) { f.Extent.Block = 2 }, transport.Missing, true},
		"a damaged page":       {func(n *node, _ *transport.Forward) { n.data[0]++ }, transport.Missing, false},
		"a stale asker":        {func(_ *node, f *transport.Forward) { f.Version.Ctime-- }, transport.Stale, true},
		"a stale holder":       {func(n *node, f *transport.Forward) { n.server, f.Version = newer, newer }, transport.Stale, false},
		"a rolled-back server": {func(n *node, f *transport.Forward) { n.server.Ctime--; f.Version.Ctime-- }, transport.Stale, false},
		"a mistaken asker":     {func(_ *node, f *transport.Forward) { f.Version = newer }, transport.Stale, true},
		"an unseen change":     {func(n *node, _ *transport.Forward) { n.server = newer }, transport.Stale, false},
		"an early ticket":      {func(_ *node, f *transport.Forward) { f.Extent.Block, f.Ticket = 1, 4 }, transport.Busy, true},
		"a server outage":      {func(n *node, _ *transport.Forward) { n.serverErr = io.ErrClosedPipe }, transport.Busy, true},
	} {
		n, f := newNode(), whole
		c.spoil(n, &f)
		err := n.Serve(t.Context(), f, func([]byte, []pagemesh.Sum) error { return errors.New("sent") })
		_ = n.rechecks.Wait()
		holds := n.file.Holds(version, 0) != 0
		if !errors.Is(err, c.want) || holds != c.holds || n.hurried != (c.want == transport.Missing) {
			t.Errorf("%s: %v; holds %v, hurried %v", name, err, holds, n.hurried)
		}
		if n.inProgress.Load() != 0 {
			t.Errorf("%s: the refusal has kept its room", name)
		}
	}
}

func TestOverloadIsRefusedAndPasses(t *testing.T) {
	n := newNode()
	for _, c := range []struct {
		pages pagemesh.Pages
		fit   int
	}{{whole.Extent.Pages, MaxBytes / pagemesh.BlockSize}, {1, MaxBytes / leastCost}} {
		f, inProgress := whole, 0
		f.Extent.Pages = c.pages
		// Each forward stays in progress while the next is made.
		var next func([]byte, []pagemesh.Sum) error
		next = func([]byte, []pagemesh.Sum) error {
			inProgress++
			if inProgress > c.fit {
				return nil
			}
			return n.Serve(t.Context(), f, next)
		}
		if err := n.Serve(t.Context(), f, next); !errors.Is(err, transport.Busy) || inProgress != c.fit {
			t.Errorf("with %d forwards in progress of %d: %v", inProgress, c.fit, err)
		}
	}
}

func (*node) Priority() policy.Priority { return policy.Normal }

func (*node) Shareable() bool { return true }
