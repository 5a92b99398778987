package disk

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"golang.org/x/time/rate"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/internal/wait"
)

// Nothing tells a node that a file is gone, and what ranks above normal does not age out.
// So those files are reviewed: the rules and the origin are asked whether each still has a claim.

const (
	// The pause between reviews is pausePerFile for each file, so that the server gets about a call a second.
	pausePerFile             = time.Second
	leastPause, longestPause = 30 * time.Second, 6 * time.Hour
	// haste is how many times shorter the pause is when a review is wanted.
	haste = 30
	// looksPerSecond bounds a review's calls to the server.
	looksPerSecond = 500
	// maxSought bounds the files of one search. Others wait for the next review.
	maxSought = 1 << 18
	// A search reads searchEntries, and searchPerFile for each file that has a claim. For
	// files whose path has never been known, which happens once, it reads up to firstSearchEntries more.
	searchEntries, searchPerFile, firstSearchEntries = 10_000, 4, 1 << 20
)

// Claim is where a file was, and who could read it.
type Claim = store.FileClaim

// Found is a regular file at the origin.
type Found struct {
	Inode   uint64
	Version pagemesh.Version
}

// Namespace is the mounts and their rules.
type Namespace interface {
	// Locate returns where a file was last seen, if the kernel knows it. It waits for nothing.
	Locate(pagemesh.Identity) (Claim, bool)
	// Priority is that of a path.
	Priority(path string) policy.Priority
	// Look asks the server what is at a path. It fails with fs.ErrNotExist if no regular file is.
	Look(context.Context, Claim) (Found, error)
	// Search reads up to so many entries of the trees to which rules give a priority above normal, as a
	// claim's user. It returns the files with wanted inode numbers, and whether it has seen all.
	Search(ctx context.Context, as Claim, entries int, wanted func(inode uint64) bool) (_ map[Found]Claim, complete bool, _ error)
}

// WantReview has the next review come early.
func (t *Tier) WantReview() { wait.Wake(t.reviewWanted) }

// Review frees the room of files that have lost their claim to it: now, and then from time to time until ctx ends.
func (t *Tier) Review(ctx context.Context) {
	for {
		r := review{Tier: t, pace: rate.NewLimiter(looksPerSecond, looksPerSecond/10), sought: map[uint64][]store.Claimed{}}
		if !r.run(ctx) {
			t.WantReview()
		}
		pause := min(max(time.Duration(r.files)*pausePerFile, leastPause), longestPause)
		if wait.For(ctx.Done(), pause/haste) {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-t.reviewWanted:
		case <-time.After(pause - pause/haste):
		}
	}
}

type review struct {
	*Tier
	pace  *rate.Limiter
	files int
	// sought are the files that are not where they were, by inode number. Their directory may have been renamed.
	sought map[uint64][]store.Claimed
}

// run reports whether the disk has let it see all claims.
func (r *review) run(ctx context.Context) bool {
	for after := (*Key)(nil); ctx.Err() == nil; {
		if r.Fault() != nil {
			return false
		}
		some, done := within(r.Tier, func(s *store.Store) ([]store.Claimed, error) { return s.Claims(after) })
		if !done {
			return false
		}
		if len(some) == 0 {
			r.search(ctx)
			break
		}
		for _, c := range some {
			r.examine(ctx, c)
		}
		r.files, after = r.files+len(some), &some[len(some)-1].Key
	}
	return true
}

func (r *review) examine(ctx context.Context, c store.Claimed) {
	if c.Stripes == 0 {
		r.settle(ctx, c, nil)
		return
	}
	found, err := r.look(ctx, c.FileClaim)
	if err != nil || found != sought(c) {
		if now, ok := r.Namespace.Locate(c.Identity()); ok && now != c.FileClaim {
			if there, err := r.look(ctx, now); err == nil && there == sought(c) {
				r.confirm(ctx, c, now)
				return
			}
		}
	}
	switch gone := errors.Is(err, fs.ErrNotExist); {
	case gone && c.Most > store.Superseded:
		if len(r.sought) < maxSought {
			r.sought[c.File.Inode] = append(r.sought[c.File.Inode], c)
		}
	case gone, err == nil && found != sought(c) && rankOf(r.Namespace.Priority(c.Path)) == store.Normal:
		r.settle(ctx, c, func(s *store.Store) error { return s.Discard(c.Key) })
	case err == nil && found != sought(c):
		r.rerank(ctx, c, store.Superseded) // the file that has replaced it may reuse its chunks
	case err == nil, c.Most > store.Superseded: // a server that does not say leaves it to the rules
		r.confirm(ctx, c, c.FileClaim)
	}
}

func sought(c store.Claimed) Found { return Found{c.File.Inode, c.Version} }

func (r *review) look(ctx context.Context, c Claim) (Found, error) {
	if c.Path == "" {
		return Found{}, fs.ErrNotExist
	}
	if err := r.pace.Wait(ctx); err != nil {
		return Found{}, err
	}
	return r.Namespace.Look(ctx, c)
}

func (r *review) search(ctx context.Context) {
	if len(r.sought) == 0 {
		return
	}
	var as Claim
	entries := searchEntries + searchPerFile*r.files
	most := entries + firstSearchEntries
	for _, all := range r.sought {
		if all[0].Path == "" {
			entries = most
		} else {
			as = all[0].FileClaim
		}
	}
	found, complete, err := r.Namespace.Search(ctx, as, entries, func(inode uint64) bool { return r.sought[inode] != nil })
	if err != nil {
		r.Log.Debug("cannot search for the files that the disk tier has pinned", "error", err)
		return
	}
	for _, all := range r.sought {
		for _, c := range all {
			switch now, ok := found[sought(c)]; {
			case ok:
				r.confirm(ctx, c, now)
			case c.Path != "":
				r.rerank(ctx, c, store.Superseded) // unless it is back by the next review, that removes it
			case complete:
				r.release(ctx, c, store.Superseded)
			default:
				r.release(ctx, c, store.Normal)
			}
		}
	}
}

// confirm gives a file the rank that the rules give its path.
func (r *review) confirm(ctx context.Context, c store.Claimed, at Claim) {
	switch priority := r.Namespace.Priority(at.Path); priority {
	case policy.Never:
		r.settle(ctx, c, func(s *store.Store) error { return s.Discard(c.Key) })
	case policy.Normal:
		r.release(ctx, c, store.Normal)
	default:
		if at != c.FileClaim {
			r.order(ctx, func(_ *writer, s *store.Store) error { return s.Claim(c.Key, at) })
		}
		r.rerank(ctx, c, rankOf(priority))
	}
}

func (r *review) rerank(ctx context.Context, c store.Claimed, rank store.Rank) {
	if c.Least == rank && c.Most == rank {
		return
	}
	r.order(ctx, func(w *writer, s *store.Store) error {
		revived, err := s.Rerank(c.Key, rank)
		for _, stripe := range revived { // announcements have passed them over
			w.tell(stripe.Key, stripe.Held, cache.Resting)
		}
		return err
	})
}

// release ends a claim, and leaves the file to age out.
func (r *review) release(ctx context.Context, c store.Claimed, rank store.Rank) {
	r.rerank(ctx, c, rank)
	r.settle(ctx, c, nil)
}

// settle ends a claim after a last change, if there is one.
func (r *review) settle(ctx context.Context, c store.Claimed, last func(*store.Store) error) {
	r.order(ctx, func(_ *writer, s *store.Store) error {
		if last != nil {
			if err := last(s); err != nil {
				return err
			}
		}
		return s.Unclaim(c.Key)
	})
}

// order queues a change for the writer. If it fails, the next review comes to it again.
func (r *review) order(ctx context.Context, do func(*writer, *store.Store) error) {
	select {
	case r.tasks <- func(w *writer) { w.change(func(s *store.Store) error { return do(w, s) }) }:
	case <-ctx.Done():
	}
}
