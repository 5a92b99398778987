package warm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
)

const (
	stripeSize = pagemesh.StripeBlocks * pagemesh.BlockSize
	// A reader waits for the disk tier after so many files or bytes. The
	// tier takes the pages from RAM, which must not have lost them by then.
	batchFiles = 32
	batchBytes = 4 * stripeSize
)

// OpenStripe is a stripe of a file that the caller has open, by the numbers that stat gives.
type OpenStripe struct {
	Device uint64          `json:"device"`
	Inode  uint64          `json:"inode"`
	Stripe pagemesh.Stripe `json:"stripe"`
}

// Disk is an agent's disk tier. To warm, it stores some stripes, and returns the indexes of those
// of which RAM could not give it all. To evict, it drops their files.
type Disk func(context.Context, Action, []OpenStripe) (lacking []int, err error)

// reader treats one file after another.
type reader struct {
	*job
	space []byte

	// The batch is what the disk tier has not heard of yet. Its files stay open, which proves the right to them.
	batch []OpenStripe
	files []*os.File // of each stripe
	bytes int64
	// treated are closed with the batch.
	treated []*os.File
	// diskFailed ends the use of the tier, so that its failure counts once and is waited for once.
	diskFailed bool
}

func (r *reader) treat(ctx context.Context, f File) error {
	file, err := f.Open()
	if err != nil {
		return err
	}
	defer func() {
		r.treated = append(r.treated, file)
		if len(r.batch) == 0 || len(r.treated) >= batchFiles {
			r.close(ctx)
		}
	}()
	if r.action == Evict {
		if err := unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED); err != nil {
			return &os.PathError{Op: "evict", Path: f.Path, Err: err}
		}
		r.update(func(p *Progress) { p.Bytes += f.Size })
		return r.note(ctx, file, 0, 0)
	}
	for stripe, done := pagemesh.Stripe(0), int64(0); ctx.Err() == nil; {
		n, err := file.Read(r.space)
		r.update(func(p *Progress) { p.Bytes += int64(n) })
		ended := errors.Is(err, io.EOF)
		if err != nil && !ended {
			return err
		}
		done += int64(n)
		if done >= stripeSize || ended && done > 0 {
			if err := r.note(ctx, file, stripe, min(done, stripeSize)); err != nil {
				return err
			}
			stripe, done = stripe+1, done-stripeSize
		}
		if ended {
			return nil
		}
	}
	return ctx.Err()
}

// note adds a stripe to the batch.
func (r *reader) note(ctx context.Context, file *os.File, s pagemesh.Stripe, bytes int64) error {
	if r.disk == nil || r.diskFailed {
		return nil
	}
	var st unix.Stat_t
	if err := unix.Fstat(int(file.Fd()), &st); err != nil {
		return &os.PathError{Op: "stat", Path: file.Name(), Err: err}
	}
	r.batch, r.files = append(r.batch, OpenStripe{st.Dev, st.Ino, s}), append(r.files, file)
	r.bytes += bytes
	if r.bytes >= batchBytes {
		r.flush(ctx)
	}
	return nil
}

func (r *reader) flush(ctx context.Context) {
	if len(r.batch) == 0 {
		return
	}
	lacking, err := r.disk(ctx, r.action, r.batch)
	if len(lacking) > 0 {
		// Pages that a killed worker fetched have no sums, and are stored only if they are fetched again.
		for _, i := range lacking {
			if i >= 0 && i < len(r.batch) {
				r.refetch(r.files[i], int64(r.batch[i].Stripe)*stripeSize)
			}
		}
		_, err = r.disk(ctx, r.action, r.batch)
	}
	if err != nil {
		r.diskFailed = true
		r.fail(fmt.Errorf("%s: %w", r.files[0].Name(), err))
	}
	r.batch, r.files, r.bytes = nil, nil, 0
}

// refetch leaves errors to the next reader: the stripe has been read once already.
func (r *reader) refetch(file *os.File, offset int64) {
	err := unix.Fadvise(int(file.Fd()), offset, stripeSize, unix.FADV_DONTNEED)
	for done := int64(0); err == nil && done < stripeSize; done += chunk {
		_, err = file.ReadAt(r.space, offset+done)
	}
}

func (r *reader) close(ctx context.Context) {
	r.flush(ctx)
	for _, file := range r.treated {
		_ = file.Close()
	}
	r.treated = nil
}
