package mount

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// Identity is the origin's root directory. The supervisor finds it out, so that
// a worker can resume while the server is down.
type Identity struct{ Device, Inode uint64 }

// Resumption is what New has found of an earlier worker.
type Resumption struct {
	// Descriptors are the inherited ones that the file system now owns.
	Descriptors []int
	// orphans are opens whose descriptors did not survive.
	orphans map[ledger.Ref]handleRecord
	// lent are the regular files that have none yet.
	lent []*handle
}

// New returns the file system, with the tables that the ledger holds.
func New(c Config, root Identity) (*FS, *Resumption, error) {
	fs := &FS{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), Config: c,
		lockWaits: origin.NewGate(maxWaiters), guests: origin.NewGate(gateThreads),
		standard: modeFor(c.Standard.Mode), guessing: semaphore.NewWeighted(maxGuessed), loans: map[*node][]*handle{},
		nodes: map[fusedev.Node]*node{}, numbered: map[uint64]*node{}, twins: map[inodeKey][]*node{}, nodeAt: map[place]*node{},
		handles: map[handleID]*handle{}, retries: map[task.ID]*retry{}, waiters: map[uint32]int{},
	}
	fs.warnLimit.Interval, fs.warnWrite.Interval = time.Minute, time.Minute
	_, kind := c.Root.Mount()
	fs.root = &node{
		fs: fs, id: rootNode, system: newSystem(c.Export.FileSystem(""), root.Device, kind),
		inode: root.Inode, number: root.Inode, kind: unix.S_IFDIR, finder: origin.Root,
	}
	fs.add(fs.root)
	fs.root.dir.fd, fs.root.dir.entered = origin.NewDescriptor(c.Root), true

	r := resumer{fs, &Resumption{orphans: map[ledger.Ref]handleRecord{}}, c.Conn.Unanswered(), map[systemKey]*system{}, map[origin.FD]*origin.File{}}
	err := errors.Join(
		ledger.Each(c.Ledger, r.node),
		ledger.Each(c.Ledger, r.handle),
		ledger.Each(c.Ledger, r.loan),
		ledger.Each(c.Ledger, r.locker),
		ledger.Each(c.Ledger, r.retry),
	)
	if err != nil {
		return nil, nil, fmt.Errorf("resume %s: %w", c.At, err)
	}
	return fs, r.Resumption, nil
}

// resumer fills the tables before any request is served.
type resumer struct {
	*FS
	*Resumption
	unanswered map[fusedev.Unique]bool
	systems    map[systemKey]*system
	// files are those that handles may share.
	files map[origin.FD]*origin.File
}

type systemKey struct {
	name   pagemesh.FileSystem
	device uint64
}

func (r resumer) claim(k keptFD) (origin.FD, bool) {
	fd, ok := r.kept(k)
	if ok {
		r.Descriptors = append(r.Descriptors, int(fd))
	}
	return fd, ok
}

func (r resumer) node(ref ledger.Ref, rec nodeRecord) {
	words := r.Ledger.Words(ref)
	if r.nodes[rec.ID] != nil || words[wordLookups].Load() == 0 {
		r.Ledger.Delete(ref)
		return
	}
	n := &node{
		fs: r.FS, id: rec.ID, system: r.root.system, inode: rec.Inode, number: rec.Number, kind: rec.Type,
		detached: rec.Detached, ref: ref, lookups: words[wordLookups].Load(), finder: rec.Finder,
	}
	if n.number == 0 {
		n.number = n.inode
	}
	if n.finder == nil {
		n.finder = origin.Root
	}
	if rec.Parent != 0 {
		n.places = []place{{rec.Parent, string(rec.Name)}}
		r.lastNode = max(r.lastNode, rec.Parent) // which the kernel may have forgotten
	}
	if rec.System != nil {
		key := systemKey{*rec.System, rec.Device}
		if r.systems[key] == nil {
			if rec.SystemKind == nil {
				rec.SystemKind = new(origin.KindOf(rec.Device))
			}
			r.systems[key] = newSystem(key.name, key.device, *rec.SystemKind)
		}
		n.system = r.systems[key]
	}
	n.digest.Store(uint64(rec.Handle))
	n.keepOpen = rec.KeepOpen
	n.made = true // for all that is known
	r.add(n)

	switch n.kind {
	case unix.S_IFDIR:
		n.dir.entered = true
		if fd, ok := r.claim(keptFD(words[wordDirectory].Load())); ok {
			n.dir.fd, n.dir.use = origin.NewDescriptor(fd), r.openDirs.PushBack(n)
		}
	case unix.S_IFREG:
		// The kernel may have pages of any file, so none starts out as empty.
		n.resumed = true
	}
}

func (r resumer) handle(ref ledger.Ref, rec handleRecord) {
	n := r.nodes[rec.Node]
	// An open that the kernel never heard of is made again.
	if n == nil || r.unanswered[fusedev.Unique(rec.ID)] || r.handles[rec.ID] != nil {
		r.Ledger.Delete(ref)
	} else if fd, ok := r.claim(rec.FD); ok {
		if r.files[fd] == nil {
			r.files[fd] = r.newFile(fd, rec.Who)
		} else {
			r.files[fd].Hold()
		}
		r.restore(n, ref, rec, r.files[fd])
	} else if r.Ledger.Words(ref)[wordFlocked].Load() == 0 {
		r.orphans[ref] = rec
	} else {
		r.lose(ref, rec, errLockLost)
	}
}

func (r resumer) loan(ref ledger.Ref, rec loanRecord) {
	n := r.nodes[rec.Node]
	if n == nil || r.unanswered[fusedev.Unique(rec.ID)] || r.handles[rec.ID] != nil {
		r.Ledger.Delete(ref)
		return
	}
	h := &handle{id: rec.ID, node: n, who: rec.Who, ref: ref, shares: !n.isDir(), flushed: true}
	if n.isDir() {
		h.flags = listingFlags
		h.loan.Store(newLoan(rec.Version, nil))
	} else {
		h.cache = r.fileOf(n)
		// Its peers may still have what it was lent, and the origin may not.
		if h.view = h.cache.Reopen(false); h.cache.Version() == rec.Version {
			h.view = h.cache.Open(rec.Version, cache.Now(), false)
		}
		r.lent = append(r.lent, h)
		h.loan.Store(newLoan(rec.Version, nil))
	}
	r.listLoan(h)
}

func (fs *FS) restore(n *node, ref ledger.Ref, rec handleRecord, file *origin.File) {
	// Any of them may have been closed, and have only its READs keep it.
	h := &handle{id: rec.ID, node: n, who: rec.Who, flags: rec.Flags, strict: rec.Strict, file: file, ref: ref, flushed: true}
	if !n.isDir() {
		handle := n.system.handle(file.FD, "")
		fs.mu.Lock()
		fs.learnHandle(n, handle)
		fs.mu.Unlock()
		h.cache = fs.fileOf(n)
		h.view = h.cache.Reopen(h.writes())
		h.shares = !h.writes() && fs.Ledger.Words(ref)[wordFlocked].Load() == 0
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if h.writes() {
		n.dirty.Store(true)
		n.writes = &writes{cached: run{unknown: true}}
	}
	fs.listOpen(h)
}

var errLockLost = errors.New("it held a lock")

func (fs *FS) lose(ref ledger.Ref, rec handleRecord, cause error) {
	fs.Log.Error("an open file did not survive the loss of both worker and keeper; calls on it get EIO", "uid", rec.Who.UID, "error", cause)
	fs.Ledger.Delete(ref)
}

func (r resumer) locker(ref ledger.Ref, rec lockerRecord) {
	if h := r.handles[rec.Handle]; h != nil {
		if fd, ok := r.claim(rec.FD); ok {
			r.addLocker(h, rec, ref, fd)
			h.shares = h.shares && !rec.Borrowed
			return
		}
	}
	r.Ledger.Delete(ref)
	// A program must not go on as if it had its lock.
	for handleRef, orphan := range r.orphans {
		if orphan.ID == rec.Handle {
			delete(r.orphans, handleRef)
			r.lose(handleRef, orphan, errLockLost)
		}
	}
}

func (r resumer) retry(ref ledger.Ref, rec retryRecord) {
	r.mu.Lock()
	defer r.mu.Unlock()
	second := fusedev.Unique(r.Ledger.Words(ref)[wordSecondTry].Load())
	if r.unanswered[rec.Request] || second != 0 && !r.unanswered[second] || r.retries[rec.Thread] != nil {
		r.Ledger.Delete(ref)
		return
	}
	r.await(rec.Thread, &retry{ref: ref, node: rec.Node, inherited: true})
}

// Reopen opens by name the files whose descriptors did not survive. That is so
// only if the keeper was killed together with the worker. Call it before serving.
func (fs *FS) Reopen(ctx context.Context, r *Resumption) {
	for _, h := range r.lent {
		fs.shortLoan(h, h.loan.Load().version, nil)
	}
	for ref, rec := range r.orphans {
		n := fs.find(rec.Node)
		err := n.onOrigin(ctx, forNames, rec.Who, func(o *op) error {
			found, err := o.openOwn(n, rec.Flags)
			if err != nil {
				return err
			}
			rec.FD = fs.keep(found.fd.FD)
			fresh, err := ledger.Put(fs.Ledger, rec, [4]uint64{wordWriteError: fs.Ledger.Words(ref)[wordWriteError].Load()})
			if err != nil {
				found.fd.Drop()
				return err
			}
			fs.Ledger.Delete(ref)
			fs.restore(n, fresh, rec, fs.newFile(found.fd.FD, rec.Who))
			return nil
		})
		if err != nil {
			fs.lose(ref, rec, err)
		}
	}
}

// keptVersion returns the version whose pages the last worker allowed a file to keep. The caller holds mu.
func (fs *FS) keptVersion(n *node) *pagemesh.Version {
	if n.ref == 0 {
		return nil
	}
	words := fs.Ledger.Words(n.ref)
	if words[wordSize].Load() == 0 {
		return nil
	}
	return &pagemesh.Version{Size: int64(words[wordSize].Load() - 1), Mtime: int64(words[wordMtime].Load()), Ctime: int64(words[wordCtime].Load())}
}
