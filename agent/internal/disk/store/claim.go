package store

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// maxClaimed is the stripes after which Claims ends a batch, which bounds its time and memory.
const maxClaimed = 1024

// FileClaim is why a file version ranks above Normal. Each that does has one, so that it can be asked whether it still should.
type FileClaim struct {
	// Path is where the file was, or "" if that is not known.
	Path string
	// User is one who could read it, in the caller's encoding.
	User string
}

func (c FileClaim) encode() []byte { return append(appendInts(nil, len(c.Path)), c.Path+c.User...) }

func decodeClaim(record []byte) (FileClaim, error) {
	d := decoder{rest: record}
	length := d.int()
	if d.short || length > len(d.rest) {
		return FileClaim{}, fmt.Errorf("%w: a claim has the wrong length", ErrDamaged)
	}
	return FileClaim{Path: string(d.rest[:length]), User: string(d.rest[length:])}, nil
}

// at returns the start of the keys of the versions that have been claimed at the path.
func (c FileClaim) at() []byte { return numbered(paths, xxhash.Sum64String(c.Path)) }

func (c *change) claimOf(version Key) (claim FileClaim, ok bool) {
	record := c.get(version.in(claims))
	if record == nil {
		return claim, false
	}
	claim, err := decodeClaim(record)
	c.note(err)
	return claim, true
}

// setClaim removes the claim if that is nil.
func (c *change) setClaim(version Key, claim *FileClaim) {
	if old, _ := c.claimOf(version); old.Path != "" {
		c.put(version.appendTo(old.at()), nil)
	}
	c.put(version.in(claims), nil)
	if claim == nil {
		return
	}
	c.put(version.in(claims), claim.encode())
	if claim.Path != "" {
		c.put(version.appendTo(claim.at()), []byte{})
	}
}

// ensureClaim gives a stripe's version a claim without a path, unless it has one.
func (c *change) ensureClaim(k Key) {
	if _, ok := c.claimOf(k.First()); !ok {
		c.setClaim(k.First(), &FileClaim{})
	}
}

// Claim records where a file version is. Those that were at its path before it are superseded, as if the
// file had been rewritten and not replaced. So a new version does not find its room taken by the last.
func (s *Store) Claim(k Key, claim FileClaim) error {
	c, version := s.begin(), k.First()
	old, _ := c.claimOf(version)
	if c.err != nil || old == claim {
		return c.err
	}
	if old.Path == claim.Path {
		c.setClaim(version, &claim)
		return c.commit()
	}
	var earlier []Key
	c.note(s.index.scan(claim.at(), nil, func(key, _ []byte) bool {
		d := decoder{rest: key[len(claim.at()):]}
		earlier = append(earlier, d.key())
		return true
	}))
	earlier = slices.DeleteFunc(earlier, func(other Key) bool {
		there, _ := c.claimOf(other)
		return there.Path != claim.Path
	})
	c.setClaim(version, &claim)
	err := c.commit()
	for ; err == nil && len(earlier) > 0; earlier = earlier[1:] {
		// One version may be stored both with and without its handle.
		if other := earlier[0]; other.with(0) != version.with(0) || !other.Handle.Matches(version.Handle) {
			err = s.eachOf(other, (*change).retire)
		}
	}
	return err
}

// Unclaim removes a version's claim, unless a stripe of it ranks above Normal.
func (s *Store) Unclaim(version Key) error {
	stripes, err := s.ofVersion(version, -1)
	if err != nil || slices.ContainsFunc(stripes, func(s Stripe) bool { return s.Rank > Normal }) {
		return err
	}
	c := s.begin()
	c.setClaim(version, nil)
	return c.commit()
}

// Discard removes a version's stripes.
func (s *Store) Discard(version Key) error {
	return s.eachOf(version, func(c *change, stripe Stripe) { c.remove(stripe.Key, Removed) })
}

// Rerank gives a version's stripes a rank, and returns those that were superseded until now.
func (s *Store) Rerank(version Key, rank Rank) (revived []Stripe, err error) {
	err = s.eachOf(version, func(c *change, stripe Stripe) {
		if stripe.Rank == rank {
			return
		}
		c.rerank(stripe.Key, rank)
		if stripe.Rank == Superseded {
			revived = append(revived, stripe)
		}
	})
	return revived, err
}

func (s *Store) eachOf(version Key, do func(*change, Stripe)) error {
	all, err := s.ofVersion(version, -1)
	for ; err == nil && len(all) > 0; all = all[1:] {
		c := s.begin()
		do(c, all[0])
		err = c.commit()
	}
	return err
}

// Claimed is a file version with its claim.
type Claimed struct {
	Key
	FileClaim
	// Stripes counts those that are stored. Least and Most are their ranks.
	Stripes     int
	Least, Most Rank
}

// Claims returns some versions that follow a key, or the first ones. It returns none only at the end.
func (s *Store) Claims(after *Key) (all []Claimed, err error) {
	var (
		from []byte
		bad  error
	)
	if after != nil {
		from = append(after.in(claims), 0)
	}
	err = s.index.scan([]byte{claims}, from, func(key, record []byte) bool {
		d := decoder{rest: key[1:]}
		claim, err := decodeClaim(record)
		all, bad = append(all, Claimed{Key: d.key(), FileClaim: claim, Least: Pinned}), errors.Join(err, d.end())
		return bad == nil && len(all) < maxVictims
	})
	err = cmp.Or(err, bad)
	for i, seen := 0, 0; err == nil && i < len(all); i++ {
		var stripes []Stripe
		stripes, err = s.ofVersion(all[i].Key, -1)
		for _, stripe := range stripes {
			all[i].Least, all[i].Most = min(all[i].Least, stripe.Rank), max(all[i].Most, stripe.Rank)
		}
		all[i].Stripes, seen = len(stripes), seen+len(stripes)
		if seen >= maxClaimed {
			all = all[:i+1]
		}
	}
	return all, err
}

// Migrate gives claims to some of the versions that format 1 has stored without, and reports whether there may
// be more. An earlier release ignores them. It must have ended before a stripe with a handle is stored.
func (s *Store) Migrate() (more bool, err error) {
	if !s.dir.outdated {
		return false, nil
	}
	if s.migrated == nil {
		s.migrated = standing{rank: High}.appendTo([]byte{uses})
	}
	var stripes []Key
	err = s.index.scan([]byte{uses}, s.migrated, func(key, _ []byte) bool {
		d := decoder{rest: key[1:]}
		d.standing()
		stripes, s.migrated = append(stripes, d.key()), append(slices.Clone(key), 0)
		return len(stripes) < maxClaimed
	})
	c := s.begin()
	c.note(err)
	for _, k := range stripes {
		c.ensureClaim(k)
	}
	return len(stripes) == maxClaimed, c.commit()
}
