//go:build guest

package suite_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

const shortRead = 3 * page

// stingyFile gives no more than shortRead bytes to one read.
type stingyFile struct{ fs.MemRegularFile }

func (*stingyFile) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	// Only without the page cache does a short count reach the caller.
	return nil, fuse.FOPEN_DIRECT_IO, 0
}

func (f *stingyFile) Read(ctx context.Context, handle fs.FileHandle, to []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	return f.MemRegularFile.Read(ctx, handle, to[:min(len(to), shortRead)], offset)
}

var stingyData = noise(1, 2*block+100)

// TestChildServesShortReads mounts a stingy file, until its input ends.
func TestChildServesShortReads(t *testing.T) {
	top := &fs.Inode{}
	server, err := fs.Mount(childPath(t), top, &fs.Options{
		MountOptions: fuse.MountOptions{DirectMountStrict: true, AllowOther: true},
		OnAdd: func(ctx context.Context) {
			file := &stingyFile{fs.MemRegularFile{Data: stingyData, Attr: fuse.Attr{Mode: 0o644}}}
			top.AddChild("file", top.NewPersistentInode(ctx, file, fs.StableAttr{}), false)
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	_, _ = io.Copy(io.Discard, os.Stdin) // an error ends the input as well
	if err := server.Unmount(); err != nil {
		t.Fatal(err)
	}
}

// The kernel's NFS client completes short replies itself, so the origin here is another file system.
func TestShortReadFromTheOrigin(t *testing.T) {
	needAgents(t)
	heavy(t, oldV3, newV42)
	node, err := guestlab.NewNode(1)
	s := newScene(t, closeAfter(t, guestlab.Cluster{node}, err), "")
	origin := child(s.Context(), "TestChildServesShortReads", node.Dir)
	input, err := origin.StdinPipe()
	s.must(err)
	s.must(origin.Start())
	path := filepath.Join(node.Dir, "file")
	s.eventually(func() error { return holds(path, stingyData) })
	file := s.open(path, os.O_RDONLY)
	if n, err := file.Read(make([]byte, block)); n != shortRead {
		t.Fatalf("the origin gave %d bytes (%v), want a short read", n, err)
	}
	s.must(file.Close())

	node.Export = "stingy"
	s.cover(guestlab.Product)
	s.expect(path, stingyData)
	s.must(node.Uncover())
	s.must(input.Close())
	s.must(origin.Wait())
}

func TestDirectReadFindsWhatAnotherClientHasAppended(t *testing.T) {
	compare(t, func(s *scene) {
		s.write(s.server("log"), noise(1, page))
		file := s.open(s.a("log"), os.O_RDONLY|unix.O_DIRECT)
		for round := range 5 {
			more, got := noise(byte(2+round), page), make([]byte, page)
			_, err := unix.Pread(fd(file), got, 0) // which leaves the size in every cache
			s.must(err)
			s.must(appendTo(s.server("log"), more))
			n, err := unix.Pread(fd(file), got, int64(1+round)*page)
			s.must(err)
			s.note("the appended page", fmt.Sprint(n, bytes.Equal(got, more)))
		}
	})
}

func TestTruncationToTheSizeLastSeenIsNotSkipped(t *testing.T) {
	needAgents(t) // the NFS client does skip it
	play(t, covered, func(s *scene) {
		data := noise(1, page)
		s.write(s.server("file"), data)
		file := s.open(s.a("file"), os.O_RDWR)
		s.must(appendTo(s.server("file"), []byte("more")))
		s.must(unix.Flock(fd(file), unix.LOCK_EX))
		s.must(file.Truncate(page))
		s.expect(s.server("file"), data)
	})
}
