package mount

import (
	"context"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
)

// announce follows a change to a node's file or directory, and ends the leases on what was said of it.
func (fs *FS) announce(n *node) {
	dirs := make([]pagemesh.File, 0, 1+maxPlaces)
	fs.mu.Lock()
	if n.isDir() {
		dirs = append(dirs, n.fileID())
	}
	// Its attributes are in the listing above it.
	for _, at := range n.places {
		if parent := fs.nodes[at.parent]; parent != nil {
			dirs = append(dirs, parent.fileID())
		}
	}
	fs.mu.Unlock()
	for _, dir := range dirs {
		fs.Catalog.Changed(fs.Export, dir)
	}
}

// announceAll announces the directories of a call that has changed names, whether or not it has failed in the end.
func (fs *FS) announceAll(dirs ...fusedev.Node) {
	for _, id := range dirs {
		if n := fs.find(id); n != nil {
			fs.announce(n)
		}
	}
}

// flushSoon has a handle's writes sent and announced, though its program neither closes nor syncs it.
func (fs *FS) flushSoon(h *handle) {
	if !h.flushDue.CompareAndSwap(false, true) {
		return
	}
	time.AfterFunc(flushAfter, func() {
		if !fs.backstage(h) {
			return // its close has done it
		}
		defer h.work.Done()
		writer, err := fs.holdOpen(h.id)
		if err != nil {
			return
		}
		defer writer.file.Drop()
		_ = h.node.onOrigin(context.Background(), forData, h.who, func(*op) error { // else its close does it
			h.flushDue.Store(false)
			fs.flush(writer)
			return nil
		})
		fs.announce(h.node)
	})
}
