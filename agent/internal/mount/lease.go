package mount

import (
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// The kernel's cached entries are shared by all users, and it lets anyone
// through them. So only the entries of a directory that everyone may search get
// a lease. In the others, each passer-by causes a lookup, which the origin checks.

// leaseSlack covers the kernel's rounding of a lease to its ticks, and the way of the reply.
const leaseSlack = 30 * time.Millisecond

// search is what is known of the right to search a directory.
type search struct {
	public bool
	// unproven says that the server may have an ACL for it that it does not show.
	unproven bool
	// closingUntil is when the leases end that were given before it was closed to some.
	closingUntil cache.Stamp
	// passes are the last users whom the origin has let through. See FS.guardWay.
	passes  *[4]pass
	ctime   int64       // that public was worked out for
	checked cache.Stamp // 0 if public must be worked out again
	changes uint32      // of the rights, made through this mount
	// leasesEnd is when the last lease on one of its entries ends.
	leasesEnd cache.Stamp
	// rightsChanged is when they last did through this mount. What the catalog was told before gives no lease.
	rightsChanged cache.Stamp
}

// public reports whether everyone may search a directory, as of a lease ago at most.
func (o *op) public(n *node, dir origin.FD) bool {
	now := cache.Now()
	o.mu.Lock()
	was := n.dir.search
	o.mu.Unlock()
	if was.checked != 0 && now-was.checked < cache.Stamp(o.Lease) {
		return was.public
	}
	a, err := dir.Stat("", origin.Cached)
	if err != nil {
		return false
	}
	ctime, public, unproven := a.Version().Ctime, was.public, was.unproven
	// Within a tick of its last change, a directory can change again and keep its ctime.
	if was.checked == 0 || ctime != was.ctime || time.Since(time.Unix(0, ctime)) < time.Second+o.Lease {
		var shown bool
		public, shown = dir.Public(&a)
		unproven = public && (!shown || !n.system.kind.ShowsACLs())
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if n.dir.changes != was.changes {
		return false
	}
	n.dir.public, n.dir.unproven, n.dir.ctime, n.dir.checked = public, unproven, ctime, now
	return public
}

// leaseEntry returns the lease for the entry of n in the op's directory.
func (o *op) leaseEntry(dir origin.FD, n *node, a *origin.Attr) time.Duration {
	// An OPEN does not say by which name it came. If that were another file's by now, the open would find the old one by its other name.
	linked := !n.isDir() && a.Nlink > 1
	public := o.Lease > 0 && !isSpecial(n.kind) && !linked && o.public(o.node, dir)
	o.mu.Lock()
	defer o.mu.Unlock()
	if !public || !o.node.dir.public || n.moving {
		return 0
	}
	o.noteLease(o.node, n, o.Lease)
	return o.Lease
}

// lease is one on a node's entry.
type lease struct {
	node fusedev.Node
	end  cache.Stamp
}

// noteLease needs mu held.
func (fs *FS) noteLease(dir, n *node, term time.Duration) {
	now := cache.Now()
	n.leaseEnd = max(n.leaseEnd, now+cache.Stamp(term+leaseSlack))
	dir.dir.leasesEnd = max(dir.dir.leasesEnd, n.leaseEnd)
	for len(fs.leased) > 0 && fs.leased[0].end < now {
		fs.leased = fs.leased[1:]
	}
	fs.leased = append(fs.leased, lease{n.id, n.leaseEnd})
}

// rightsChanged follows a change to the mode, owner or ACL of the op's node, which must bind once the call
// returns. Revoking the leases on a directory's entries would need a lock that the caller holds, and would
// detach mounts. So until they have ended, the kernel keeps no attributes below it, and FS.guardWay checks each request there.
func (o *op) rightsChanged(fd origin.FD) {
	n := o.node
	if !n.isDir() {
		return
	}
	o.mu.Lock()
	n.dir.changes++
	n.dir.rightsChanged = cache.Now()
	n.dir.public, n.dir.checked, n.dir.passes = false, 0, nil
	end := n.dir.leasesEnd
	o.mu.Unlock()
	if public := o.public(n, fd); end < cache.Now() || public {
		return
	}
	var below []fusedev.Node
	o.mu.Lock()
	n.dir.closingUntil = end
	o.closingUntil.Store(max(o.closingUntil.Load(), int64(end)))
	for _, l := range o.leased {
		if leased := o.nodes[l.node]; leased != nil && l.end == leased.leaseEnd && o.above(leased, func(dir *node) bool { return dir == n }) {
			below = append(below, l.node)
		}
	}
	o.mu.Unlock()
	for _, id := range below {
		o.Conn.Expire(id)
	}
}

// mustLoseLease reports whether a rename into a directory has to wait for the
// kernel's retry. An entry takes its lease along, and the retry's lookup gives none.
func (o *op) mustLoseLease(n, into *node, dir origin.FD) bool {
	public := o.public(into, dir)
	o.mu.Lock()
	defer o.mu.Unlock()
	n.moving = !public && !n.moving && n.leaseEnd > cache.Now()
	return n.moving
}
