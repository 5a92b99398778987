package worker

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"strings"
	"time"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// lookPatience is how long a review of the disk tier waits for a server.
const lookPatience = 30 * time.Second

var (
	errNoMount = errors.New("a mount is not there")
	errNoReply = errors.New("the origin does not answer")
)

// namespace is the worker's disk.Namespace.
type namespace struct{ *worker }

func (w namespace) Locate(id pagemesh.Identity) (disk.Claim, bool) {
	file := w.store.Find(id)
	if file == nil {
		return disk.Claim{}, false
	}
	name, ok := inode.Of(file).Path()
	user, err := cbor.Marshal(inode.Of(file).Reader())
	return disk.Claim{Path: name, User: string(user)}, ok && err == nil
}

func (w namespace) Priority(name string) policy.Priority {
	return w.policies.Load().Decide(name, policy.Verdict{}).Priority
}

func (w namespace) Look(ctx context.Context, c disk.Claim) (disk.Found, error) {
	m, below := w.mountOf(control.PolicyRequest{Path: control.Path(c.Path)})
	if m == nil {
		return disk.Found{}, errNoMount
	}
	dir, name := path.Split(below)
	var found disk.Found
	if err := m.inDirectory(ctx, c, strings.TrimSuffix(dir, "/"), func(dir origin.FD) (err error) {
		found, err = regularFile(dir, name)
		return err
	}); err != nil {
		return disk.Found{}, err
	}
	return found, nil
}

func regularFile(dir origin.FD, name string) (disk.Found, error) {
	a, err := dir.Stat(name, origin.ListedFromServer)
	// The origin may still have the name of a file that another client has deleted, and that the server has yet to free.
	if err == nil && (a.Type() != unix.S_IFREG || a.Nlink == 0) {
		err = fs.ErrNotExist
	}
	return disk.Found{Inode: a.Ino, Version: a.Version()}, err
}

// inDirectory runs do in a directory of the origin, as a claim's user: the server may squash root.
// After an error it may still be running, so nothing that it sets may be touched.
func (m *served) inDirectory(ctx context.Context, as disk.Claim, below string, do func(origin.FD) error) error {
	who := new(origin.Cred)
	if cbor.Unmarshal([]byte(as.User), who) != nil {
		who = origin.Root
	}
	if m.reviewing.Swap(true) {
		return errNoReply
	}
	result := make(chan error, 1)
	go func() {
		err := origin.NewGate(1).As(ctx, who, func(*origin.Thread) error {
			root := m.fs.Inodes.Top().Descriptor()
			if root == nil {
				return errNoMount
			}
			defer root.Drop()
			dir, _, _, err := root.Descend(below)
			if err != nil {
				return err
			}
			defer dir.Close()
			return do(dir)
		})
		m.reviewing.Store(false)
		result <- err
	}()
	select {
	case err := <-result:
		if errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
			return fs.ErrNotExist
		}
		return err
	case <-time.After(lookPatience):
		return errNoReply
	case <-ctx.Done():
		return ctx.Err()
	}
}
