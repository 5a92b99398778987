package nfsclient

import (
	"errors"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pagemesh/pagemesh/tests/internal/nfs3"
)

// caller makes calls as the thread behind a request.
func (fs *fileSystem) caller(interrupted <-chan struct{}, in *fuse.InHeader) nfs3.Caller {
	as := nfs3.Credentials{UID: in.Uid, GID: in.Gid}
	if as.UID != 0 { // the lab's server grants root everything
		for _, field := range strings.Fields(threadStatus(in.Pid, "Groups")) {
			if group, err := strconv.ParseUint(field, 10, 32); err == nil {
				as.Groups = append(as.Groups, uint32(group))
			}
		}
	}
	return fs.callerAs(as, interrupted, in.Pid)
}

// callerAs waits as a hard mount does: until the server answers, or the thread is killed.
func (fs *fileSystem) callerAs(as nfs3.Credentials, interrupted <-chan struct{}, thread uint32) nfs3.Caller {
	return nfs3.Caller{Conn: fs.conn, As: as, Abandoned: func() bool {
		select {
		case <-interrupted:
			// The kernel marks every thread of a dying process with SIGKILL.
			pending, _ := strconv.ParseUint(threadStatus(thread, "SigPnd"), 16, 64)
			return pending&(1<<(syscall.SIGKILL-1)) != 0
		default:
			return false
		}
	}}
}

// threadStatus returns one field of a thread's status, or nothing if the thread is gone.
func threadStatus(thread uint32, field string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	_, rest, _ := strings.Cut(string(text), "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\n")
	return strings.TrimSpace(value)
}

func status(err error) fuse.Status {
	var errno syscall.Errno
	if err != nil && !errors.As(err, &errno) {
		log.Print(err)
		return fuse.EIO
	}
	return fuse.Status(errno)
}
