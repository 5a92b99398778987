package cache

import (
	"testing"

	"github.com/pagemesh/pagemesh"
)

func TestTwinsAreToldApart(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		with := func(h pagemesh.Handle) pagemesh.Identity { return pagemesh.Identity{File: n.id.File, Handle: h} }
		want := func(when string, byHandle ...*File) {
			t.Helper()
			for h, f := range byHandle {
				if got := n.store.Find(with(pagemesh.Handle(h))); got != f {
					t.Errorf("%s, handle %d finds %p, want %p", when, h, got, f)
				}
			}
		}
		want("alone", n.File, n.File, nil)
		stranger := n.store.Add(pagemesh.Identity{File: pagemesh.File{FileSystem: pagemesh.FileSystem{1}, Inode: n.id.Inode}, Handle: 2}, n)
		want("beside another file system's", n.File, n.File, nil)
		defer func() {
			if n.store.Find(stranger.id) != stranger {
				t.Error("another file system's file is lost")
			}
		}()
		twin := n.store.Add(with(2), n)
		want("with a twin", nil, n.File, twin, nil)
		n.store.Remove(n.File)
		want("after a removal", twin, nil, twin)
		n.store.Remove(twin)
		unknown := n.store.Add(with(0), n)
		want("without a handle", unknown, unknown, unknown)
	})
}

func TestPagesThatNoVersionVouchesForAreNotShared(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		n.read(n.open(false), head)
		n.unsound = true
		n.wantOffer(n.server, head, ErrMissing)
		for range 2 {
			view := n.open(false)
			if keep, m := view.Keep, n.begin(new(*view), head); keep || len(m.Flights) > 0 || m.Doubted || n.kept != nil {
				t.Errorf("the open keeps pages (%v), or its miss may be shared: %+v", keep, m)
			}
		}
		if n.Clean() || n.Unchanged(n.server) || n.Holds(n.server, 0) != 0 {
			t.Error("the version is trusted")
		}
	})
}
