package inode

import (
	"slices"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// A cached entry lets a caller through a directory unseen. That is wrong if the
// directory has just been closed, or has an ACL that the server does not show.
// Then the right to search it is checked when the request at the end of the path comes.

// pass is a user's right to search a directory, as the origin has granted it.
type pass struct {
	who   *origin.Cred
	until cache.Stamp
}

// RightsChanged follows a change to the mode, owner or ACL of an inode, whose descriptor fd is. That must bind once the
// call returns. Invalidating a directory's entries would need a lock that the caller holds, and would detach mounts.
// So until they have expired, the kernel keeps no attributes below it, and each request there is checked. See Unchecked.
func (n *Inode) RightsChanged(fd origin.FD) {
	if !n.IsDir() {
		return
	}
	var until cache.Stamp
	n.amendSearch(func(s *search) {
		s.rightsChanged, s.public, s.checked = cache.Now(), false, 0
		clear(s.passes[:])
		until = n.dir.entriesExpire
	})
	if public := n.Public(fd); public || until < cache.Now() {
		return
	}
	n.amendSearch(func(s *search) { s.revokingUntil = max(s.revokingUntil, until) })
	latest := &n.table().revokingUntil
	for was := latest.Load(); was < int64(until) && !latest.CompareAndSwap(was, int64(until)); {
		was = latest.Load()
	}
	n.expireBelow(map[ID]bool{})
}

// expireBelow expires the attributes of all that the kernel can reach from a directory without a lookup.
func (n *Inode) expireBelow(seen map[ID]bool) {
	n.mu.Lock()
	now, entries := cache.Now(), n.dir.entries
	n.mu.Unlock()
	for _, e := range entries {
		if child := n.table().Get(e.id); child != nil && e.expires > now && !seen[e.id] {
			seen[e.id] = true
			child.Expire()
			if child.IsDir() {
				child.expireBelow(seen)
			}
		}
	}
}

// Revoking reports whether any directory may have entries that have outlived the right to search it.
func (t *Table) Revoking() bool {
	until := t.revokingUntil.Load()
	return until != 0 && cache.Now() < cache.Stamp(until)
}

func (n *Inode) belowRevoked() bool {
	if n.table().Revoking() {
		for dir := range n.ancestors() {
			if cache.Now() < dir.dir.search.Load().revokingUntil {
				return true
			}
		}
	}
	return false
}

// Step is a directory on the way to an inode, and the name in it that leads on.
type Step struct {
	Dir  *Inode
	Base string
	// Inside says that the user has something open below it.
	Inside        bool
	rightsChanged cache.Stamp
}

// Unchecked returns the directories above an inode that the kernel may have let a user pass without the right.
func (n *Inode) Unchecked(who *origin.Cred) (steps []Step) {
	now := cache.Now()
	// Of several names none is cached, so the lookup has been checked; and the request does not say by which it came.
	if names := n.names.Load(); names != nil && names.older != nil && !n.entryCached(now) {
		return nil
	}
	below := n
	for dir := range n.ancestors() {
		s := dir.dir.search.Load()
		if (s.unproven || now < s.revokingUntil) && !slices.ContainsFunc(s.passes[:], func(p pass) bool { return now < p.until && p.who.Equal(who) }) {
			steps = append(steps, Step{dir, below.Name().Base, n.openBelow(dir, who.UID), s.rightsChanged})
		}
		below = dir
	}
	return steps
}

func (n *Inode) entryCached(now cache.Stamp) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.entryExpires >= now
}

// openBelow reports whether a user has the inode open, or a directory between it and top.
func (n *Inode) openBelow(top *Inode, uid uint32) bool {
	open := n.Opens().OpenBy(uid)
	for dir := range n.ancestors() {
		if open || dir == top {
			break
		}
		open = dir.Opens().OpenBy(uid)
	}
	return open
}

// Passed takes note that the origin has let a user take the step.
func (s Step) Passed(who *origin.Cred) {
	s.Dir.amendSearch(func(own *search) {
		if own.rightsChanged == s.rightsChanged {
			copy(own.passes[1:], own.passes[:])
			own.passes[0] = pass{who, cache.Now() + cache.Stamp(Timeout)}
		}
	})
}

// ClosedLongAgo reports whether a directory, whose descriptor fd is, shows that it is closed, as after another
// client's chmod, and its entries have expired. Whoever is below it then was there before, and may stay.
func (n *Inode) ClosedLongAgo(fd origin.FD) (yes bool) {
	n.amendSearch(func(s *search) { s.checked = 0 })
	if !n.Public(fd) {
		n.amendSearch(func(s *search) {
			s.revokingUntil = max(s.revokingUntil, n.dir.entriesExpire)
			yes = n.dir.entriesExpire < cache.Now()
		})
	}
	return yes
}
