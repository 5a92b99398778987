package nfsclient

import (
	"fmt"
	"log"
	"math/rand/v2"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/nfs3"
)

// releaseLag bounds how long after a close FUSE's RELEASE is waited for.
const releaseLag = 250 * time.Millisecond

// A hiddenName keeps a removed file alive on the server until its last close here.
type hiddenName struct {
	name  nfs3.Name
	owner nfs3.Credentials
}

// sparingOpenFile runs unbind, which takes a name away from its file. If that
// file is open it first gets a hidden name: by a link, not the kernel client's
// rename, so that the name is never missing while a rename replaces it.
func (fs *fileSystem) sparingOpenFile(c nfs3.Caller, name nfs3.Name, unbind func() error) error {
	n := fs.inodes.pinIfOpen(name)
	if n == nil {
		return unbind()
	}
	defer fs.unpin(n)
	hidden := hiddenName{nfs3.Name{Dir: name.Dir, Base: fmt.Sprintf(".nfs%016x", rand.Uint64())}, c.As}
	// A refused link must not block the removal: another client may have deleted the file already.
	if c.Link(n.handle, hidden.name) == nil {
		fs.inodes.hide(n, hidden)
	}
	return unbind()
}

// unpin ends one use of a file. The last removes its hidden names.
func (fs *fileSystem) unpin(n *inode) {
	for _, hidden := range fs.inodes.unpin(n) {
		if err := (nfs3.Caller{Conn: fs.conn, As: hidden.owner}).Remove(hidden.name); err != nil {
			log.Printf("remove %s: %v", hidden.name.Base, err)
		}
		fs.inodes.unhide(hidden)
	}
}

func (t *inodeTable) pin(n *inode) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n.opens++
}

func (t *inodeTable) pinIfOpen(name nfs3.Name) *inode {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byName[name]
	if n == nil || n.opens == 0 {
		return nil
	}
	n.opens++
	return n
}

func (t *inodeTable) unpin(n *inode) (unneeded []hiddenName) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n.opens--
	if n.opens == 0 {
		unneeded, n.hidden = n.hidden, nil
	}
	return unneeded
}

func (t *inodeTable) hide(n *inode, hidden hiddenName) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n.hidden = append(n.hidden, hidden)
	t.hiddenIn[hidden.name.Dir]++
}

func (t *inodeTable) unhide(hidden hiddenName) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.hiddenIn[hidden.name.Dir]--
	if t.hiddenIn[hidden.name.Dir] == 0 {
		delete(t.hiddenIn, hidden.name.Dir)
	}
}

// awaitHiddenNames gives the hidden names in a directory time to go. RELEASE
// is asynchronous, so a file that was closed and then removed may have got one.
func (t *inodeTable) awaitHiddenNames(dir nfs3.Name) {
	for start := time.Now(); time.Since(start) < releaseLag; time.Sleep(time.Millisecond) {
		t.mu.Lock()
		n := t.byName[dir]
		clean := n == nil || t.hiddenIn[n.handle] == 0
		t.mu.Unlock()
		if clean {
			return
		}
	}
}
