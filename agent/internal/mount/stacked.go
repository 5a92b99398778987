package mount

import (
	"cmp"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// guardStacked is for overlayfs, which reaches us as whoever mounted it, after it has checked its own caller
// against the mode bits alone: the kernel shows it no ACL of a mount on which the origin decides. So here
// that caller must have the rights to a file that has one.
func (o *op) guardStacked(fd origin.FD, rights uint32) error {
	actual := o.thread.Who().Actual
	if actual == nil || !fd.HasACL() {
		return nil
	}
	// A file that is opened for writing is read, to be copied up.
	if rights == unix.R_OK && o.node.kind == unix.S_IFREG {
		rights = cmp.Or(uint32(o.systemCall().Opens()), rights)
	}
	err := o.borrowing(actual, func() error { return fd.Access(rights) })
	if errors.Is(err, unix.EROFS) { // which the upper layer is not
		return nil
	}
	return err
}
