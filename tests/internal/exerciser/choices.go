package exerciser

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// visit makes a few calls through one of a file's handles, which it opens if need be.
func (l *lane) visit(f *file, changing bool) error {
	if changing && l.oneIn(25) {
		if l.oneIn(3) {
			return l.replace(f)
		}
		return l.rename(f)
	}
	slot := l.random.IntN(len(f.handles))
	if h := f.handles[slot]; h != nil && (l.oneIn(6) || changing && !h.writes() && l.oneIn(3)) {
		if err := l.close(h); err != nil {
			return err
		}
	}
	if f.handles[slot] == nil {
		if err := l.open(f, slot, l.anyActor(), l.anyFlags(changing)); err != nil {
			return err
		}
	}
	for range 1 + l.random.IntN(24) {
		// Under a lease an open may not find a new name yet.
		if h := f.handles[slot]; h != nil {
			if err := l.anyCall(h); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *lane) anyFlags(changing bool) int {
	if !changing || l.oneIn(3) {
		if l.plan.Mode != Immutable && l.oneIn(20) {
			return unix.O_RDONLY | unix.O_DIRECT
		}
		return unix.O_RDONLY
	}
	flags := pick(l, unix.O_RDWR, unix.O_RDWR, unix.O_RDWR, unix.O_RDWR, unix.O_WRONLY) |
		pick(l, 0, 0, 0, 0, 0, 0, unix.O_APPEND, unix.O_APPEND, unix.O_DIRECT, unix.O_DSYNC)
	if l.oneIn(15) {
		flags |= unix.O_TRUNC
	}
	return flags
}

func (l *lane) anyCall(h *handle) error {
	if h.writes() && (!h.reads() || l.oneIn(3)) {
		switch n := l.random.IntN(100); {
		case n < 10:
			return l.sync(h)
		case n < 18:
			return l.truncate(h)
		case n < 21:
			return l.punch(h)
		case h.has(unix.O_APPEND):
			return l.append(h)
		case n < 45 && h.reads() && !h.has(unix.O_DIRECT):
			return l.store(h)
		default:
			return l.write(h)
		}
	}
	switch n := l.random.IntN(200); {
	case n < 2 || n < 8 && h.lock != unix.F_UNLCK:
		return l.lockOrUnlock(h)
	case n < 3:
		return l.sync(h)
	case n < 5:
		return l.evict(h)
	case n < 20:
		return l.stat(h)
	case n < 55 && !h.has(unix.O_DIRECT):
		return l.load(h)
	default:
		return l.read(h)
	}
}

// makeWay has other nodes give up what would leave a node's change open to chance.
// Only covered nodes' plain writes can be unsent side by side, if they do not overlap.
// A client of plain NFS takes all changes for its own while it has the file open for writing.
func (l *lane) makeWay(f *file, node *Node, harmless func(*change) bool) error {
	for _, h := range f.handles {
		if h == nil || h.node == node || !h.writes() {
			continue
		}
		var err error
		inTheWay := f.unsent(h, func(c *change) bool { return !node.Covered || c.mapped || !harmless(c) })
		switch {
		case !h.node.Covered || inTheWay && l.oneIn(3):
			err = l.close(h)
		case inTheWay:
			err = l.sync(h)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func noChange(*change) bool { return false }

// catchUp prepares a change that depends on the file's size or on whole pages.
// It returns false if the handle had to be closed, or is still behind.
func (l *lane) catchUp(h *handle) (ready bool, err error) {
	if err := l.makeWay(h.file, h.node, noChange); err != nil || h.current() {
		return err == nil, err
	}
	switch l.random.IntN(3) {
	case 0:
		return false, l.close(h)
	case 1:
		err = l.lockOrUnlock(h)
	default:
		err = l.sync(h)
	}
	return err == nil && h.current(), err
}

func (l *lane) closeEach(f *file, test func(*handle) bool) error {
	for h := f.find(test); h != nil; h = f.find(test) {
		if err := l.close(h); err != nil {
			return err
		}
	}
	return nil
}

// endTurn lets a file come to rest, and checks that the server has every byte.
func (l *lane) endTurn(f *file, turn int) error {
	// A refresh starts a process, which costs as much as hundreds of calls.
	if l.plan.Mode == Immutable && turn%4 == 0 {
		return l.release(f)
	}
	if err := l.closeEach(f, (*handle).writes); err != nil {
		return err
	}
	stored, err := os.ReadFile(f.path(l.plan.Server))
	if err == nil && !bytes.Equal(stored, f.data) {
		err = fmt.Errorf("%w, on the server", f.checkRead(view{&Node{Covered: true}, time.Now()}, 0, 2*f.limit, stored))
	}
	return err
}

// release rewrites a file of an immutable tree on the server, with its size or another, and refreshes it.
func (l *lane) release(f *file) error {
	data := l.bytes(pick(l, len(f.data), 1+l.random.IntN(f.limit)))
	server := actor{node: &Node{Name: "the server"}}
	err := l.do(f, call{actor: server, kind: "rewrite", length: len(data)}, func(*call) error {
		return os.WriteFile(f.path(l.plan.Server), data, 0)
	})
	f.truncate(change{}, 0)
	f.write(change{}, 0, data)
	if command := l.plan.Refresh; err == nil && command != nil {
		err = l.do(f, call{actor: server, kind: "refresh"}, func(*call) error {
			// It fails while a node's worker is being replaced.
			return poll.Until(func() error {
				out, err := exec.Command(command[0], slices.Concat(command[1:], []string{f.path(l.plan.Nodes[0].Dir)})...).CombinedOutput()
				if err != nil {
					return errors.Join(err, errors.New(string(out)))
				}
				return nil
			})
		})
	}
	f.publish(nil)
	return err
}
