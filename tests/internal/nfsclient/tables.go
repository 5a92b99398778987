package nfsclient

import (
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pagemesh/pagemesh/tests/internal/nfs3"
)

// An inode is a file that the kernel knows.
type inode struct {
	id     uint64
	handle nfs3.Handle
	writes writeQueue

	// validation guards cached. Pages are dropped under it, so no read or write may take it.
	validation sync.Mutex
	cached     version

	// The inode table's lock guards the rest.
	lookups uint64
	opens   int
	names   []nfs3.Name
	hidden  []hiddenName
}

// An inodeTable maps the kernel's node ids to the server's handles, and back.
type inodeTable struct {
	mu       sync.Mutex // no calls to the server or the kernel under it
	lastID   uint64
	byID     map[uint64]*inode
	byHandle map[nfs3.Handle]*inode
	byName   map[nfs3.Name]*inode // as last seen: tells whether a name belongs to an open file
	hiddenIn map[nfs3.Handle]int  // how many hidden names each directory has
}

func newInodeTable(root nfs3.Handle) *inodeTable {
	n := &inode{id: fuse.FUSE_ROOT_ID, handle: root, lookups: 1}
	return &inodeTable{
		lastID:   n.id,
		byID:     map[uint64]*inode{n.id: n},
		byHandle: map[nfs3.Handle]*inode{root: n},
		byName:   map[nfs3.Name]*inode{},
		hiddenIn: map[nfs3.Handle]int{},
	}
}

func (t *inodeTable) get(id uint64) *inode {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id]
}

func (t *inodeTable) name(dir uint64, base string) nfs3.Name {
	return nfs3.Name{Dir: t.get(dir).handle, Base: base}
}

// remember counts one lookup of a file.
func (t *inodeTable) remember(name nfs3.Name, f nfs3.File) *inode {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := f.Handle
	n := t.byHandle[h]
	if n == nil {
		t.lastID++
		// The kernel gets these attributes now, so the first open need not drop them and ask again.
		n = &inode{id: t.lastID, handle: h, cached: versionOf(f.Attr)}
		t.byID[n.id], t.byHandle[h] = n, n
	}
	n.lookups++
	t.bind(name, n)
	return n
}

func (t *inodeTable) forget(id, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	n.lookups -= lookups
	if n.lookups > 0 {
		return
	}
	delete(t.byID, id)
	delete(t.byHandle, n.handle)
	for _, name := range n.names {
		delete(t.byName, name)
	}
}

// bind points a name at an inode, or at nothing. The lock must be held.
func (t *inodeTable) bind(name nfs3.Name, n *inode) {
	if old := t.byName[name]; old != nil {
		old.names = slices.DeleteFunc(old.names, func(other nfs3.Name) bool { return other == name })
		delete(t.byName, name)
	}
	if n != nil {
		t.byName[name] = n
		n.names = append(n.names, name)
	}
}

func (t *inodeTable) removed(name nfs3.Name) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.bind(name, nil)
}

func (t *inodeTable) renamed(from, to nfs3.Name) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byName[from]
	t.bind(from, nil)
	t.bind(to, n)
}

// An openTable numbers the files or directories that are open.
type openTable[T interface{ *openFile | *openDir }] struct {
	mu     sync.Mutex
	lastID uint64
	open   map[uint64]T
}

func (t *openTable[T]) add(item T) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[uint64]T{}
	}
	t.lastID++
	t.open[t.lastID] = item
	return t.lastID
}

func (t *openTable[T]) get(id uint64) T {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.open[id]
}

func (t *openTable[T]) take(id uint64) T {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer delete(t.open, id)
	return t.open[id]
}
