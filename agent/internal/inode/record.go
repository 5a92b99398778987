package inode

import (
	"cmp"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// record is what the next worker resumes an inode from. It is written before the reply that depends on it.
type record struct {
	ID   ID     `cbor:"1,keyasint"`
	Ino  uint64 `cbor:"2,keyasint"`
	Type uint16 `cbor:"3,keyasint"`
	// Parent is 0 for an inode without a name. A name need not be UTF-8.
	Parent ID     `cbor:"4,keyasint,omitempty"`
	Base   []byte `cbor:"5,keyasint,omitempty"`
	// Finder is kept for directories alone.
	Finder *origin.Cred `cbor:"6,keyasint,omitempty"`
	Stale  bool         `cbor:"7,keyasint,omitempty"`
	// Number is 0 if it is Ino. FileSystem and Device are empty in the origin's own file system.
	Number     uint64               `cbor:"8,keyasint,omitempty"`
	FileSystem *pagemesh.FileSystem `cbor:"9,keyasint,omitempty"`
	Device     uint64               `cbor:"10,keyasint,omitempty"`
	Handle     pagemesh.Handle      `cbor:"11,keyasint,omitempty"`
	// FileSystemKind goes with FileSystem. Earlier releases have left it out.
	FileSystemKind *origin.Kind `cbor:"12,keyasint,omitempty"`
	KeepOpen       bool         `cbor:"13,keyasint,omitempty"`
}

func (record) Kind() ledger.Kind { return ledger.KindInode }

// The words of a record.
const (
	// wordLookups counts those that the kernel has yet to forget.
	wordLookups = 0
	// wordDirectory is a directory's descriptor, as a ledger.FD, or 0.
	wordDirectory = 1
	// These hold the version whose pages a regular file may keep. The size is one too high, and 0 for none.
	wordSize, wordMtime, wordCtime = 1, 2, 3
)

// record needs mu held, as do save, word and setWord.
func (n *Inode) record() record {
	name := n.Name()
	r := record{ID: n.ID, Ino: n.Ino, Type: n.Type, Parent: name.Parent, Base: []byte(name.Base), Stale: n.Stale(), Handle: n.Handle(), KeepOpen: n.keepOpen}
	if n.IsDir() {
		r.Finder = n.Finder()
	}
	if n.Number != n.Ino {
		r.Number = n.Number
	}
	if fs := n.FileSystem; fs != fs.table.root.FileSystem {
		r.FileSystem, r.Device, r.FileSystemKind = &fs.name, fs.Device, &fs.Kind
	}
	return r
}

// save replaces an inode's record. A kill in between leaves two, and either will do.
func (n *Inode) save() {
	if n.ref == 0 {
		return
	}
	ref, err := ledger.Put(n.table().Ledger, n.record(), [4]uint64{n.word(0), n.word(1), n.word(2), n.word(3)})
	if err != nil {
		return // the old record stands; what it says of the name is only a hint
	}
	n.table().Ledger.Delete(n.ref)
	n.ref = ref
}

func (n *Inode) word(i int) uint64 {
	if n.ref == 0 {
		return 0
	}
	return n.table().Ledger.Words(n.ref)[i].Load()
}

func (n *Inode) setWord(i int, value uint64) {
	if n.ref != 0 {
		n.table().Ledger.Words(n.ref)[i].Store(value)
	}
}

// resume fills the table before any request is served.
func (t *Table) resume() error {
	type fileSystemKey struct {
		name   pagemesh.FileSystem
		device uint64
	}
	fileSystems := map[fileSystemKey]*FileSystem{}
	return ledger.Each(t.Ledger, func(ref ledger.Ref, r record) {
		if t.Get(r.ID) != nil || t.Ledger.Words(ref)[wordLookups].Load() == 0 {
			t.Ledger.Delete(ref)
			return
		}
		if r.FileSystem == nil {
			t.restore(ref, r, t.root.FileSystem)
			return
		}
		k := fileSystemKey{*r.FileSystem, r.Device}
		if fileSystems[k] == nil {
			if r.FileSystemKind == nil {
				r.FileSystemKind = new(origin.KindOf(r.Device))
			}
			fileSystems[k] = t.newFileSystem(k.name, k.device, *r.FileSystemKind)
		}
		t.restore(ref, r, fileSystems[k])
	})
}

func (t *Table) restore(ref ledger.Ref, r record, fs *FileSystem) {
	n := newInode(r.ID, fs, r.Ino, r.Type, cmp.Or(r.Finder, origin.Root))
	n.ref, n.Number, n.keepOpen = ref, cmp.Or(r.Number, r.Ino), r.KeepOpen
	// For all that is known, this node has made the file, and the kernel has pages of it.
	n.madeHere, n.resumed = true, r.Type == unix.S_IFREG
	n.stale.Store(r.Stale)
	n.handle.Store(uint64(r.Handle))
	if r.Parent != 0 {
		n.names.Store(&nameList{Name: Name{r.Parent, string(r.Base)}})
	}
	t.lastID.Store(max(t.lastID.Load(), uint64(r.ID), uint64(r.Parent))) // the kernel may have forgotten the parent
	t.add(n)
	if !n.IsDir() {
		return
	}
	n.dir.entered = true
	if fd, survived := t.Ledger.Claim(ledger.FD(n.word(wordDirectory))); survived {
		n.dir.fd = origin.NewDescriptor(origin.FD(fd))
		t.descriptors.insert(n)
	}
}
