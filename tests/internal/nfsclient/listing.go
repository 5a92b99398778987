package nfsclient

import (
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pagemesh/pagemesh/tests/internal/nfs3"
)

// An openDir keeps the part of a server's reply that the kernel has not taken yet.
type openDir struct {
	handle nfs3.Handle

	mu     sync.Mutex // held for a whole request
	cookie uint64     // the position of the first entry of rest
	rest   nfs3.Listing
	asked  time.Time
}

func (fs *fileSystem) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	h := fs.inodes.get(in.NodeId).handle
	_, err := authorise(fs.caller(cancel, &in.InHeader), h, nfs3.MayRead)
	if err == nil {
		out.Fh = fs.dirs.add(&openDir{handle: h})
	}
	return status(err)
}

func (fs *fileSystem) ReleaseDir(in *fuse.ReleaseIn) { fs.dirs.take(in.Fh) }

// ReadDirPlus is the only way that the kernel lists, once it has been offered.
func (fs *fileSystem) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	c, d := fs.caller(cancel, &in.InHeader), fs.dirs.get(in.Fh)
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.seek(c, in.Offset); err != nil {
		return status(err)
	}
	for len(d.rest.Entries) > 0 {
		e := d.rest.Entries[0]
		entry := out.AddDirLookupEntry(fuse.DirEntry{Name: e.Base, Mode: e.Attr.Mode, Ino: e.Attr.Inode, Off: e.Cookie})
		if entry == nil {
			break
		}
		if e.Handle != "" && e.Base != "." && e.Base != ".." && time.Since(d.asked) < attrTimeout {
			fs.enter(c, nfs3.Name{Dir: d.handle, Base: e.Base}, e.File, d.asked, entry)
		}
		d.cookie, d.rest.Entries = e.Cookie, d.rest.Entries[1:]
	}
	return fuse.OK
}

// seek makes rest start at the cookie. A rewind always asks the server again.
func (d *openDir) seek(c nfs3.Caller, cookie uint64) error {
	if cookie == 0 {
		d.rest.Verifier = 0
	} else if cookie == d.cookie && (len(d.rest.Entries) > 0 || d.rest.End) {
		return nil
	}
	asked := time.Now()
	listing, err := c.Readdirplus(d.handle, cookie, d.rest.Verifier)
	if err == nil {
		d.cookie, d.rest, d.asked = cookie, listing, asked
	}
	return err
}
