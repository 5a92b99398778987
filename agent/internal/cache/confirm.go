package cache

import (
	"context"
	"errors"

	"github.com/pagemesh/pagemesh/transport"
)

// errChanged is the error of a confirmation that found another version.
var errChanged = errors.New("the file has changed")

// confirm returns nil once the server has shown the version of the given epoch
// at a time after read. It asks only if it must: a node whose pages no peer
// wants costs the server nothing more than plain NFS.
func (f *File) confirm(ctx context.Context, epoch uint64, read Stamp) error {
	for {
		f.mu.Lock()
		changed, confirmed, running := f.epoch != epoch, f.confirmed >= read, f.confirming
		if !changed && !confirmed && running == nil {
			f.confirming = make(chan struct{})
		}
		f.mu.Unlock()

		switch {
		case changed:
			return errChanged
		case confirmed:
			return nil
		case running == nil:
			if err := f.askServer(ctx); err != nil {
				return err
			}
		default:
			select {
			case <-running:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
}

func (f *File) askServer(ctx context.Context) error {
	transport.WillWait(ctx) // it may be a forward that asks
	since := Now()
	v, err := f.inode.ServerVersion(ctx)
	f.mu.Lock()
	defer f.mu.Unlock()
	close(f.confirming)
	f.confirming = nil
	if err == nil {
		f.observe(v, since)
		f.confirmed = since
	}
	return err
}

// Recheck asks the server for the version, and retires the pages if it has changed.
func (f *File) Recheck(ctx context.Context) error {
	f.mu.Lock()
	epoch := f.epoch
	f.mu.Unlock()
	if err := f.confirm(ctx, epoch, Now()); !errors.Is(err, errChanged) {
		return err
	}
	return nil
}

// Renew lets a doubted open use the mesh again, now that the origin has let it read.
func (m *Miss) Renew(ctx context.Context, view *View) {
	f := m.file
	if f.confirm(ctx, m.epoch, Now()) == nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		view.epoch = m.epoch
	}
}
