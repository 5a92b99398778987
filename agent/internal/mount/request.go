package mount

import (
	"context"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/estale"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// request is one from the kernel, while it is served.
type request struct {
	*FS
	call   *fusedev.Call
	header *fuse.InHeader
	inode  *inode.Inode
	// who is the user that it is served as: the caller, or the opener of its file.
	who *origin.Cred
	// thread has who's credentials, within onOrigin.
	thread *origin.Thread
}

// serve runs do for a request whose user is not known yet.
func (fs *FS) serve(h *fuse.InHeader, do func(*request) error) fuse.Status {
	n := fs.Inodes.Get(inode.ID(h.NodeId))
	if n == nil {
		return fuse.Status(unix.ESTALE)
	}
	return fs.status(do(&request{FS: fs, call: fs.Conn.Call(h), header: h, inode: n}))
}

// forCaller runs do once the caller is known, and has had the right to reach the inode.
func (fs *FS) forCaller(h *fuse.InHeader, do func(*request) error) fuse.Status {
	return fs.serve(h, func(r *request) error {
		if err := r.identify(); err != nil {
			return err
		}
		return do(r)
	})
}

// asCaller is forCaller on a thread that has the caller's credentials.
func (fs *FS) asCaller(h *fuse.InHeader, do func(*request) error) fuse.Status {
	return fs.forCaller(h, func(r *request) error { return r.onOrigin(func() error { return do(r) }) })
}

// forOpener runs do with a hold on an open file.
func (fs *FS) forOpener(h *fuse.InHeader, id uint64, do func(*request, openfile.Held) error) fuse.Status {
	return fs.serve(h, func(r *request) error {
		file, err := r.hold(id)
		if err != nil {
			return err
		}
		defer file.Drop()
		r.who = file.Who
		return do(r, file)
	})
}

// asOpener is forOpener on a thread that has the opener's credentials.
func (fs *FS) asOpener(h *fuse.InHeader, id uint64, do func(*request, openfile.Held) error) fuse.Status {
	return fs.forOpener(h, id, func(r *request, file openfile.Held) error {
		return r.onOrigin(func() error { return do(r, file) })
	})
}

func (r *request) hold(id uint64) (openfile.Held, error) {
	file, err := r.Files.Get(id)
	if err != nil {
		return openfile.Held{}, err
	}
	return file.Hold(r.call)
}

func (r *request) caller() task.ID { return task.ID(r.header.Pid) }

// identify makes the caller the request's user, and checks the way by which it has come.
func (r *request) identify() (err error) {
	if r.who, err = r.credentials(); err != nil {
		return err
	}
	return r.checkWay(r.inode)
}

// credentials returns those of the thread that has made the request.
func (r *request) credentials() (*origin.Cred, error) {
	who, err := origin.Caller(r.caller(), r.header.Uid, r.header.Gid)
	if errors.Is(err, unix.EMFILE) {
		r.Files.Relieve()
		who, err = origin.Caller(r.caller(), r.header.Uid, r.header.Gid)
	}
	if err == nil || errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) {
		return who, err
	}
	r.Inodes.Log.Debug("refusing a caller whose groups cannot be read", "pid", r.header.Pid, "error", err)
	return nil, unix.EACCES
}

// onOrigin runs do as the request's user.
func (r *request) onOrigin(do func() error) error {
	return r.through(r.inode.FileSystem.Metadata, do)
}

// onOriginData is onOrigin for a call that moves file data.
func (r *request) onOriginData(do func() error) error {
	return r.through(r.inode.FileSystem.Data, do)
}

func (r *request) through(gate *origin.Gate, do func() error) error {
	return gate.As(r.call, r.who, func(t *origin.Thread) error {
		r.thread = t
		return do()
	})
}

// reach runs do with a descriptor of the request's inode.
func (r *request) reach(do func(origin.FD) error) error { return r.inode.Reach(r.thread, do) }

// withDescriptor is reach within onOrigin.
func (r *request) withDescriptor(do func(origin.FD) error) error {
	return r.onOrigin(func() error { return r.reach(do) })
}

// inDirectory is reach for a directory.
func (r *request) inDirectory(do func(origin.FD) error) error {
	return r.inode.InDirectory(r.thread, do)
}

// systemCall returns the one that the caller waits in.
func (r *request) systemCall() task.Call { return r.thread.SystemCall(r.caller()) }

func (r *request) forRetry() estale.Request {
	return estale.Request{Call: r.call, Caller: r.caller(), Thread: r.thread}
}

// purge drops the kernel's pages and attributes of the request's inode.
func (r *request) purge() error { return r.Outside.Purge(r.call, fusedev.Span{Node: r.inode.ID}) }

// status is the one place where errors become errnos.
func (fs *FS) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	errno, isErrno := errors.AsType[unix.Errno](err)
	switch {
	case errors.Is(err, inode.ErrStale):
		return fuse.Status(unix.ESTALE)
	case errno == unix.ENOSYS:
		return fuse.Status(unix.EOPNOTSUPP) // ENOSYS would switch the operation off for the whole mount
	case errno == unix.EMFILE && !errors.Is(err, openfile.ErrUserLimit), errno == unix.ENFILE:
		fs.warnLimit.Do(func() {
			fs.Inodes.Log.Warn("the worker is out of descriptors; calls fail with ENFILE", "limit", origin.Limit(), "cure", "raise LimitNOFILE, or fs.file-max")
		})
		fs.Files.Relieve()
		return fuse.Status(unix.ENFILE)
	case isErrno && errno < 512: // the kernel rejects a reply with one of its internal codes
		return fuse.Status(errno)
	case errors.Is(err, context.Canceled):
		return fuse.EINTR
	}
	fs.Inodes.Log.Error("a call failed", "error", err)
	return fuse.EIO
}
