package mount

import (
	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// The records that the next worker resumes from, which may be of a later
// release: add fields and kinds, but change the meaning of none. Each is written
// before the reply that depends on it.
const (
	kindNode ledger.Kind = iota + 1
	kindHandle
	kindLocker
	kindRetry
	kindLoan
)

type nodeRecord struct {
	ID    fusedev.Node `cbor:"1,keyasint"`
	Inode uint64       `cbor:"2,keyasint"`
	Type  uint16       `cbor:"3,keyasint"`
	// Parent is 0 for a node without a place. A name need not be UTF-8.
	Parent fusedev.Node `cbor:"4,keyasint,omitempty"`
	Name   []byte       `cbor:"5,keyasint,omitempty"`
	// Finder is kept for directories alone.
	Finder   *origin.Cred `cbor:"6,keyasint,omitempty"`
	Detached bool         `cbor:"7,keyasint,omitempty"`
	// Number is 0 if it is Inode. System and Device are empty in the origin's own file system.
	Number   uint64               `cbor:"8,keyasint,omitempty"`
	System   *pagemesh.FileSystem `cbor:"9,keyasint,omitempty"`
	Device   uint64               `cbor:"10,keyasint,omitempty"`
	Handle   pagemesh.Handle      `cbor:"11,keyasint,omitempty"`
	KeepOpen bool                 `cbor:"13,keyasint,omitempty"`
	// SystemKind goes with System. Earlier releases have left it out.
	SystemKind *origin.Kind `cbor:"12,keyasint,omitempty"`
}

// The words of a node's record.
const (
	wordLookups = 0
	// wordDirectory is a directory's descriptor, as a keptFD, or 0.
	wordDirectory = 1
	// These hold the version whose pages a regular file may keep. The size is one too high, and 0 for none.
	wordSize, wordMtime, wordCtime = 1, 2, 3
)

// keptFD is a descriptor number below the name of the table that it is valid in.
type keptFD uint64

func (fs *FS) keep(fd origin.FD) keptFD { return keptFD(fs.Table)<<32 | keptFD(fd) }

func (fs *FS) kept(k keptFD) (origin.FD, bool) {
	return origin.FD(uint32(k)), uint32(k>>32) == fs.Table
}

type handleRecord struct {
	ID    handleID     `cbor:"1,keyasint"`
	Node  fusedev.Node `cbor:"2,keyasint"`
	FD    keptFD       `cbor:"3,keyasint"`
	Flags int          `cbor:"4,keyasint"`
	Who   *origin.Cred `cbor:"5,keyasint"`
	// Field 6 is taken.
	Strict bool `cbor:"7,keyasint,omitempty"`
}

type loanRecord struct {
	ID      handleID         `cbor:"1,keyasint"`
	Node    fusedev.Node     `cbor:"2,keyasint"`
	Who     *origin.Cred     `cbor:"3,keyasint"`
	Version pagemesh.Version `cbor:"4,keyasint"`
}

// The words of a handle's record.
const (
	// wordFlocked is 1 once its own descriptor may hold a lock.
	wordFlocked = 0
	// wordWriteError is the errno of a failed write-back that its program has yet to hear of.
	wordWriteError = 1
)

type lockerRecord struct {
	Handle handleID  `cbor:"1,keyasint"`
	Owner  lockOwner `cbor:"2,keyasint"`
	FD     keptFD    `cbor:"3,keyasint"`
	// Borrowed says that FD is a duplicate of the handle's.
	Borrowed bool   `cbor:"4,keyasint,omitempty"`
	Process  uint32 `cbor:"5,keyasint,omitempty"`
}

type retryRecord struct {
	Thread  task.ID        `cbor:"1,keyasint"`
	Request fusedev.Unique `cbor:"2,keyasint"`
	Node    fusedev.Node   `cbor:"3,keyasint"`
}

// wordSecondTry, in a retry's record, is the second OPEN's fusedev.Unique once that has come.
const wordSecondTry = 0

func (nodeRecord) Kind() ledger.Kind   { return kindNode }
func (handleRecord) Kind() ledger.Kind { return kindHandle }
func (lockerRecord) Kind() ledger.Kind { return kindLocker }
func (loanRecord) Kind() ledger.Kind   { return kindLoan }
func (retryRecord) Kind() ledger.Kind  { return kindRetry }

func (fs *FS) recordOf(n *node) nodeRecord {
	r := nodeRecord{ID: n.id, Inode: n.inode, Type: n.kind, Detached: n.detached, Handle: n.handle(), KeepOpen: n.keepOpen}
	if len(n.places) > 0 {
		r.Parent, r.Name = n.places[0].parent, []byte(n.places[0].name)
	}
	if n.isDir() {
		r.Finder = n.finder
	}
	if n.number != n.inode {
		r.Number = n.number
	}
	if n.system != fs.root.system {
		r.System, r.Device, r.SystemKind = &n.system.name, n.system.device, &n.system.kind
	}
	return r
}

// save replaces a node's record. A kill in between leaves two, and either will do. The caller holds mu.
func (fs *FS) save(n *node) {
	if n.ref == 0 {
		return
	}
	var words [4]uint64
	for i := range words {
		words[i] = fs.Ledger.Words(n.ref)[i].Load()
	}
	ref, err := ledger.Put(fs.Ledger, fs.recordOf(n), words)
	if err != nil {
		return // the old record stands; what it says of the place is only a hint
	}
	fs.Ledger.Delete(n.ref)
	n.ref = ref
}

// setWord does nothing for a node that the kernel has forgotten. The caller holds mu.
func (fs *FS) setWord(n *node, word int, value uint64) {
	if n.ref != 0 {
		fs.Ledger.Words(n.ref)[word].Store(value)
	}
}

// count sets the lookups that the kernel has yet to forget. The caller holds mu.
func (fs *FS) count(n *node, lookups uint64) {
	n.lookups = lookups
	fs.setWord(n, wordLookups, lookups)
}
