package pages

import (
	"context"
	"errors"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
)

// Origin is one open of a file at the origin.
type Origin interface {
	// ReadAt reads into p until it has at least the given number of bytes, or the file ends.
	ReadAt(ctx context.Context, p []byte, offset int64, atLeast int) (int, error)
}

// Confirming is an Origin that has the server show the version again after each read.
type Confirming interface {
	Origin
	Confirms()
}

// ErrShrunk is the error of a miss that found the file shorter than its version says.
var ErrShrunk = errors.New("the file has shrunk")

// server is the source that reads through the request's Origin.
type server struct{}

// fill reads neighbouring pages in one call, whatever their blocks.
func (s server) fill(ctx context.Context, r *request) error {
	var from, to int // in r.data
	for _, p := range r.parts {
		for run := range p.missing.Runs() {
			e := pagemesh.Extent{Block: p.Extent.Block, Pages: run}
			if at := int(e.Offset() - r.offset); at != to {
				if err := s.read(ctx, r, from, to); err != nil {
					return err
				}
				from, to = at, at
			}
			to += e.Length(r.miss.Version.Size)
		}
	}
	if err := s.read(ctx, r, from, to); err != nil {
		return err
	}
	for i := range r.parts {
		r.parts[i].sum(r.parts[i].missing, cache.FromOrigin)
	}
	return nil
}

// read asks for whole pages, as O_DIRECT wants.
func (server) read(ctx context.Context, r *request, from, to int) error {
	if from == to {
		return nil
	}
	whole := (to + pagemesh.PageSize - 1) / pagemesh.PageSize * pagemesh.PageSize
	n, err := r.origin.ReadAt(ctx, r.data[from:whole], r.offset+int64(from), to-from)
	r.fromOrigin.Add(uint64(min(n, to-from)))
	if err == nil && n < to-from {
		return ErrShrunk
	}
	return err
}
