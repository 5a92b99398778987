package mount

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// A loan is a handle that the catalog has granted, and that has no file at the
// origin. It is called in, and opened by name, when a call needs one; and before
// this node changes the file's name or rights, which an open file must outlast.
// Under a lease other nodes may change those too, so there a loan is only for a moment.

// loanLasts is how long a file may be open under a lease before it is opened at the origin.
const loanLasts = 250 * time.Millisecond

// loan is the part of a handle that was lent.
type loan struct {
	// version is the one that the user was allowed to read.
	version pagemesh.Version
	grant   *catalog.Known // nil after a resumption
	// turn is held while the loan is called in.
	turn chan struct{}
	// due calls it in. It is nil if only a need does.
	due *time.Timer
}

func newLoan(v pagemesh.Version, grant *catalog.Known) *loan {
	return &loan{version: v, grant: grant, turn: make(chan struct{}, 1)}
}

// shortLoan makes a loan of a handle, for as long as its file's mode allows.
func (fs *FS) shortLoan(h *handle, v pagemesh.Version, grant *catalog.Known) {
	l := newLoan(v, grant)
	if terms, shares := fs.modeOf(h.node).shares(); shares && !terms.Frozen {
		l.due = time.AfterFunc(loanLasts, func() {
			if fs.Descriptors.Allows(h.who.UID, forOpens()) == nil && fs.backstage(h) {
				defer h.work.Done()
				_ = fs.callIn(context.Background(), h) // its next read reports the failure
			}
		})
	}
	h.loan.Store(l)
}

func (l *loan) stop() {
	if l != nil && l.due != nil {
		l.due.Stop()
	}
}

// isCode reports whether an open is that of a program or a shared library, which stays mapped for as long as its job runs.
func isCode(name string, flags int) bool {
	return flags&openForExec != 0 || strings.HasSuffix(name, ".so") || strings.Contains(name, ".so.")
}

// resembles leaves out the ctime, which a rename changes.
func (l *loan) resembles(a *origin.Attr) bool {
	return int64(a.Size) == l.version.Size && a.Version().Mtime == l.version.Mtime
}

// lend reports whether the catalog has answered an open of a regular file.
func (fs *FS) lend(in *fuse.OpenIn, who *origin.Cred, out *fuse.OpenOut) (_ fuse.Status, done bool) {
	flags, n := int(in.Flags), fs.find(fusedev.Node(in.NodeId))
	// O_NOATIME needs the owner's right, and O_DIRECT asks for the server's bytes.
	if n == nil || flags&(passedFlags|unix.O_TRUNC) != unix.O_RDONLY {
		return 0, false
	}
	c, name := fs.consultOn(&in.InHeader, who, n)
	if c == nil || !c.terms.Frozen && isCode(name, flags) || who.Actual != nil && task.CallOf(task.ID(in.Pid)).Opens()&unix.W_OK != 0 {
		return 0, false
	}
	s := catalog.Subject{Topic: catalog.Open, Name: name}
	if flags&openForExec != 0 {
		s.Rights = unix.X_OK
	}
	file := fs.fileOf(n)
	grant := c.ask(s, !fs.Tiered && file.Holds(file.Version(), 0) == 0 && fs.toldSize(n) <= catalog.MaxContent)
	if grant == nil || grant.Attr.Local {
		return 0, false
	}
	var listing *catalog.Known
	if c.mode == fs.modeOf(c.dir) {
		e, ok := c.entry(name)
		if !ok {
			return 0, false
		}
		if listing = e.Known; grant.Absent != e.absent || !grant.Attr.Same(e.attr) {
			err := c.mode.disagree(n)
			return fs.status(err), err != nil
		}
	}
	a := grant.Attr.On(n.system.device)
	if grant.Absent || !n.shows(grant.Attr) || n.system.mayBeInImage(&a) || !fs.informed(n, &a) || fs.misinformed(n, &a, flags) || c.outdated(n, grant.Attr) {
		return 0, false
	}
	h := &handle{id: handleID(c.call.Unique()), node: n, who: who, cache: file, shares: true}
	fs.shortLoan(h, a.Version(), grant)
	if h.view = file.Open(a.Version(), cache.Now(), false); !c.addLoan(h) {
		return 0, false
	}
	h.describe(out)
	if listing != nil && flags&ReadAheadFlag == 0 {
		c.walk(listing, name)
	}
	return fuse.OK, true
}

func (fs *FS) toldSize(n *node) int64 {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return n.told.size
}

// addLoan reports false if the node has loans of another version, which the origin's way calls in.
func (c *consultation) addLoan(h *handle) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(h.node.loansBefore(h.loan.Load().version)) > 0 || h.node.detached {
		return false
	}
	var err error
	if h.ref, err = ledger.Put(c.Ledger, loanRecord{h.id, h.node.id, h.who, h.loan.Load().version}, [4]uint64{}); err != nil {
		return false
	}
	c.listLoan(h)
	c.releaseUndelivered(c.call, h)
	return true
}

// listLoan needs mu held.
func (fs *FS) listLoan(h *handle) {
	fs.handles[h.id] = h
	fs.loans[h.node] = append(fs.loans[h.node], h)
	fs.index(h.node)
}

// unlistLoan needs mu held.
func (fs *FS) unlistLoan(h *handle) {
	if rest := slices.DeleteFunc(fs.loans[h.node], func(other *handle) bool { return other == h }); len(rest) > 0 {
		fs.loans[h.node] = rest
	} else {
		delete(fs.loans, h.node)
	}
}

// loansBefore returns the loans that were granted for another version. The caller holds mu.
func (n *node) loansBefore(v pagemesh.Version) (old []*handle) {
	for _, h := range n.fs.loans[n] {
		if !n.isDir() && h.loan.Load().version != v {
			old = append(old, h)
		}
	}
	return old
}
