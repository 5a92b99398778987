package worker

import (
	"context"
	"errors"
	"runtime/debug"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/discard"
	"github.com/pagemesh/pagemesh/bpf"
)

// maxEvicted bounds the blocks that wait in the kernel for the next batch: 8 GiB of them. Taking a batch costs in proportion to it.
const maxEvicted = 1 << 15

// attachProbes takes up the last worker's probes, or loads new ones. It returns what the next worker needs.
func (w *worker) attachProbes() *bpf.Legacy {
	probes, legacy, err := w.findProbes()
	if err != nil {
		w.probesNote.Store(new(err.Error()))
		return nil
	}
	w.probes, w.pump, w.probesInherited = probes, discard.NewPump(probes), legacy == w.config.Probes
	w.probesNote.Store(new(control.ProbesAttached))
	return legacy
}

func (w *worker) findProbes() (*bpf.Probes, *bpf.Legacy, error) {
	if legacy := w.config.Probes; legacy != nil {
		if probes, err := bpf.Inherit(*legacy); err == nil {
			w.claim(legacy.Descriptors)
			return probes, legacy, nil
		}
	}
	defer debug.FreeOSMemory() // of the kernel's type information
	// A small file takes an entry too. Each possible entry costs the map 16 bytes.
	resident := max(w.limits.blocks, min(4*w.limits.blocks, 1<<21))
	probes, err := bpf.Load(bpf.Limits{Resident: uint32(resident), Evicted: maxEvicted})
	if err != nil {
		return nil, nil, err
	}
	legacy, err := probes.Bequeath()
	if err != nil {
		return nil, nil, errors.Join(err, probes.Close())
	}
	return probes, &legacy, nil
}

// followProbes hands evictions to the mounts, or says why it cannot.
func (w *worker) followProbes() {
	if w.pump != nil {
		err := w.pump.Run(context.Background(), w.store, w.evict, w.log)
		w.probesNote.Store(new("read the probes: " + err.Error()))
	}
	w.log.Warn("running without discards, so peers will meet more wrong forwards", "error", *w.probesNote.Load(),
		"cure", "use Linux 5.12 or later with BTF, and give the agent CAP_BPF and CAP_PERFMON")
}

func (w *worker) evict(e bpf.Eviction) {
	if !w.settings.Discards {
		return
	}
	if m := w.mountOn(e.Device); m != nil {
		m.fs.Inodes.Evict(e.Inode, e.Extent)
	}
}

func (w *worker) hurryDiscards() {
	if w.pump != nil {
		w.pump.Hurry()
	}
}
