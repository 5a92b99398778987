// Package inodetest gives tests a table of inodes without a mount. A temporary directory stands for the origin.
package inodetest

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// Alice and Bob are users without privileges.
var Alice, Bob = &origin.Cred{UID: 1001, GID: 1001}, &origin.Cred{UID: 1002, GID: 1002}

// Mount is a table, as if at /mnt. A descriptor that is left open after its Close fails the test.
type Mount struct {
	*inode.Table
	*testing.T
	// Expired has what the kernel was told to expire, and Announced the directories of which other nodes were told.
	Expired   chan inode.ID
	Announced chan pagemesh.File

	dir    string
	memory int
	table  ledger.DescriptorTable
}

// New returns an empty mount with a standard mode, which keeps the descriptors of four directories.
func New(t *testing.T, mode policy.Mode) *Mount {
	if os.Geteuid() != 0 {
		t.Skip("only root can act as other users")
	}
	m := &Mount{T: t, Expired: make(chan inode.ID, 1024), Announced: make(chan pagemesh.File, 1024), table: 1}
	var err error
	m.dir, err = os.MkdirTemp("/dev/shm", "origin") // the usual place may be an overlay, whose files are not shared
	m.Must(err)
	t.Cleanup(func() { m.Must(os.RemoveAll(m.dir)) })
	m.Must(os.Chmod(m.dir, 0o755))
	m.memory, err = unix.MemfdCreate("ledger", unix.MFD_CLOEXEC)
	m.Must(err)
	c := inode.Config{
		At: "/mnt", Export: "export", Timeout: inode.Timeout, MaxDirectories: 4, Log: slog.New(slog.DiscardHandler),
		Standard: policy.Verdict{Mode: mode}, Policies: new(atomic.Pointer[policy.Table]), Kernel: kernel{m.Expired},
		Changed: func(_ pagemesh.Export, dir pagemesh.File) { m.Announced <- dir },
	}
	c.Policies.Store(&policy.Table{})
	m.start(c)
	t.Cleanup(func() {
		m.Close()
		if left := m.Descriptors("."); len(left) > 0 {
			t.Errorf("descriptors %v are still open", left)
		}
		m.Must(errors.Join(m.Ledger.Close(), unix.Close(m.memory)))
	})
	return m
}

func (m *Mount) start(c inode.Config) {
	root, err := origin.FD(unix.AT_FDCWD).Open(m.dir, unix.O_PATH, 0)
	m.Must(err)
	a, err := root.Stat("", origin.Identity)
	m.Must(err)
	memory, err := unix.Dup(m.memory)
	m.Must(err)
	c.Ledger, err = ledger.Open(os.NewFile(uintptr(memory), "ledger"), m.table)
	m.Must(err)
	c.Root, c.RootDevice, c.RootIno, c.Store = root, a.Device(), a.Ino, cache.NewStore(0, 1<<20, kernel{})
	m.Table, err = inode.New(c)
	m.Must(err)
}

// Restart does what the next worker would after a kill, in which the keeper may be lost too. resume makes the other tables.
func (m *Mount) Restart(keeperLost bool, resume func()) {
	inherited := m.Descriptors(".")
	m.Must(m.Ledger.Close())
	if keeperLost {
		m.table++
	}
	m.start(m.Config)
	resume()
	for _, fd := range inherited {
		if !slices.Contains(m.Ledger.Claimed(), fd) {
			m.Must(unix.Close(fd))
		}
	}
}

// Origin returns where another client finds a file.
func (m *Mount) Origin(name string) string { return path.Join(m.dir, name) }

// Write has another client write a file, and make its directories.
func (m *Mount) Write(name, text string) {
	m.Must(errors.Join(os.MkdirAll(path.Dir(m.Origin(name)), 0o755), os.WriteFile(m.Origin(name), []byte(text), 0o666), os.Chmod(m.Origin(name), 0o666)))
}

// Descriptors returns those that are open on a file, or below a directory.
func (m *Mount) Descriptors(name string) (open []int) {
	all, err := os.ReadDir("/proc/self/fd")
	m.Must(err)
	for _, each := range all {
		target, _ := os.Readlink("/proc/self/fd/" + each.Name())
		if fd, _ := strconv.Atoi(each.Name()); policy.Within(strings.TrimSuffix(target, " (deleted)"), m.Origin(name)) {
			open = append(open, fd)
		}
	}
	return open
}

// As runs do as a user.
func (m *Mount) As(who *origin.Cred, do func(*origin.Thread) error) error {
	return m.Top().As(context.Background(), who, do)
}

// In runs do as root in a directory. It must succeed.
func (m *Mount) In(dir *inode.Inode, do func(*origin.Thread, origin.FD) error) {
	m.Helper()
	m.Must(m.As(origin.Root, func(t *origin.Thread) error {
		return dir.InDirectory(t, func(fd origin.FD) error { return do(t, fd) })
	}))
}

// Lookup looks up each name in a path, and returns the last inode. Each forge may change what is found there.
func (m *Mount) Lookup(name string, forge ...func(*inode.Found)) *inode.Inode {
	m.Helper()
	n := m.Top()
	if dir := path.Dir(name); dir != "." {
		n = m.Lookup(dir)
	}
	m.In(n, func(t *origin.Thread, fd origin.FD) error {
		f, err := n.Look(fd, path.Base(name), origin.Cached)
		for _, change := range forge {
			change(&f)
		}
		if err == nil {
			n, err = n.Enter(t, fd, &f)
		}
		return err
	})
	return n
}

// Must ends the test after an error.
func (m *Mount) Must(err error) {
	m.Helper()
	if err != nil {
		m.Fatal(err)
	}
}

// Want ends the test unless two values are equal, or are errors of which the first is the second.
func (m *Mount) Want(what string, got, want any) {
	m.Helper()
	err, _ := got.(error)
	if target, _ := want.(error); got != want && (target == nil || !errors.Is(err, target)) {
		m.Fatalf("%s is %v, want %v", what, got, want)
	}
}

// Await polls for a condition.
func (m *Mount) Await(what string, holds func() bool) {
	m.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			m.Fatalf("waited in vain for %s", what)
		}
	}
}

// kernel has no pages, and stands for the coordinators too.
type kernel struct{ expired chan<- inode.ID }

func (k kernel) Expire(id inode.ID)                                                 { k.expired <- id }
func (kernel) Retrieve(context.Context, inode.ID, int64, []byte) (int, error)       { return 0, nil }
func (kernel) Changed(pagemesh.File, pagemesh.Version, pagemesh.Block, cache.Cause) {}
