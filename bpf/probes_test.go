package bpf

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
)

const (
	// serveVariable makes the test binary serve a FUSE mount in the directory that it names.
	serveVariable = "PAGEMESH_TEST_SERVE"
	inode         = 1<<40 + 7
	fileSize      = 2*pagemesh.BlockSize + pagemesh.BlockSize/2
	patience      = time.Minute
)

var filePages = map[pagemesh.Block]pagemesh.Pages{0: 1<<64 - 1, 1: 1<<64 - 1, 2: 1<<32 - 1}

func TestMain(m *testing.M) {
	if dir := os.Getenv(serveVariable); dir != "" {
		fmt.Println(serve(dir))
		_, _ = io.Copy(io.Discard, os.Stdin) // ends with the test, however that ends
		_ = unix.Unmount(dir, unix.MNT_DETACH)
		return
	}
	m.Run()
}

// forgetful is a file whose every open makes the kernel drop its pages.
type forgetful struct{ fs.MemRegularFile }

func (*forgetful) Open(context.Context, uint32) (fs.FileHandle, uint32, unix.Errno) { return nil, 0, 0 }

func serve(dir string) error {
	root, forever := new(fs.Inode), time.Hour
	_, err := fs.Mount(dir, root, &fs.Options{
		MountOptions: fuse.MountOptions{DirectMountStrict: true},
		EntryTimeout: &forever, AttrTimeout: &forever,
		OnAdd: func(ctx context.Context) {
			file := &forgetful{fs.MemRegularFile{Data: make([]byte, fileSize)}}
			root.AddChild("file", root.NewPersistentInode(ctx, file, fs.StableAttr{Ino: inode}), false)
		},
	})
	return err
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func lacking(t *testing.T, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

func load(t *testing.T, limits Limits) *Probes {
	t.Helper()
	if os.Geteuid() != 0 {
		lacking(t, "loading the probes needs root")
	}
	if _, err := os.Stat("/sys/kernel/btf/vmlinux"); err != nil {
		lacking(t, "the probes need a kernel with BTF")
	}
	p, err := Load(limits)
	must(t, err)
	t.Cleanup(func() { _ = p.Close() })
	return p
}

// mounted is the one file of a FUSE mount, which another process serves.
type mounted struct {
	*os.File
	device Device
}

func mount(t *testing.T) mounted {
	t.Helper()
	if _, err := os.Stat("/dev/fuse"); err != nil {
		lacking(t, "mounting needs /dev/fuse")
	}
	dir, server := t.TempDir(), exec.Command("/proc/self/exe")
	server.Env, server.Stderr = append(os.Environ(), serveVariable+"="+dir, "GORACE=atexit_sleep_ms=0"), os.Stderr
	input, err := server.StdinPipe()
	must(t, err)
	output, err := server.StdoutPipe()
	must(t, errors.Join(err, server.Start()))
	t.Cleanup(func() { must(t, errors.Join(input.Close(), server.Wait())) })
	if line, _ := bufio.NewReader(output).ReadString('\n'); line != "<nil>\n" {
		t.Fatalf("mount: %s", line)
	}
	file, err := os.Open(filepath.Join(dir, "file"))
	must(t, err)
	t.Cleanup(func() { _ = file.Close() })
	var stat unix.Stat_t
	must(t, unix.Fstat(int(file.Fd()), &stat))
	return mounted{file, Device(stat.Dev)}
}

// pin caches the whole file, and keeps reclaim off it until the test calls evict.
func (m mounted) pin(t *testing.T) (evict func()) {
	t.Helper()
	memory, err := unix.Mmap(int(m.Fd()), 0, fileSize, unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	must(t, unix.Mlock(memory))
	t.Cleanup(func() { _ = unix.Munmap(memory) })
	return func() {
		must(t, unix.Munmap(memory))
		// Advice may leave some pages; an open drops them all.
		fd, err := unix.Open(m.Name(), unix.O_RDONLY|unix.O_CLOEXEC, 0)
		must(t, errors.Join(err, unix.Close(fd)))
	}
}

func (m mounted) wantResident(t *testing.T, p *Probes, size uint64, want map[pagemesh.Block]pagemesh.Pages) {
	t.Helper()
	if got, err := p.ResidentBytes(m.device); err != nil || got != size {
		t.Errorf("%d bytes are resident (%v), want %d", got, err, size)
	}
	for b := range pagemesh.Block(4) {
		if got, err := p.Resident(m.device, inode, b); err != nil || got != want[b] {
			t.Errorf("block %d has the pages %#x (%v), want %#x", b, got, err, want[b])
		}
	}
}

func next(t *testing.T, p *Probes, delay time.Duration) Batch {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	batch, err := p.Next(ctx, delay)
	must(t, err)
	return batch
}

func (m mounted) wantEvicted(t *testing.T, batch Batch, want map[pagemesh.Block]pagemesh.Pages) {
	t.Helper()
	got := map[pagemesh.Block]pagemesh.Pages{}
	for _, e := range batch.Evictions {
		got[e.Extent.Block] = e.Extent.Pages
		if e.Device != m.device || e.Inode != inode {
			t.Errorf("%+v is of another file", e)
		}
	}
	if !maps.Equal(got, want) || batch.Lost != 0 {
		t.Errorf("the batch has %#x and lost %d, want %#x", got, batch.Lost, want)
	}
}

func TestDeviceNumbers(t *testing.T) {
	d := Device(unix.Mkdev(259, 1<<20-1))
	if d.kernel() != 259<<20|(1<<20-1) || fromKernel(d.kernel()) != d {
		t.Errorf("%#x is %#x in the kernel, and comes back as %#x", d, d.kernel(), fromKernel(d.kernel()))
	}
}

func TestProbesFollowAWatchedMount(t *testing.T) {
	p, m, unwatched := load(t, Limits{Resident: 100, Evicted: 100}), mount(t), mount(t)
	must(t, p.Watch(m.device))
	unwatched.pin(t)()
	evict := m.pin(t)
	must(t, p.Watch(m.device))
	m.wantResident(t, p, fileSize, filePages)
	evict()
	m.wantResident(t, p, 0, nil)
	m.wantEvicted(t, next(t, p, time.Millisecond), filePages)

	// A full batch does not wait for the delay.
	must(t, p.SetBatch(uint32(len(filePages))))
	m.pin(t)()
	m.wantEvicted(t, next(t, p, time.Hour), filePages)

	// Pages that are back need no discard.
	m.pin(t)()
	m.pin(t)
	p.Hurry()
	m.wantEvicted(t, next(t, p, time.Hour), nil)

	must(t, p.Unwatch(m.device))
	if _, err := p.ResidentBytes(m.device); err == nil {
		t.Error("the mount is still watched")
	}
}

func TestFullMapsAreCounted(t *testing.T) {
	p, m := load(t, Limits{Resident: 100, Evicted: 1}), mount(t)
	must(t, p.Watch(m.device))
	m.pin(t)()
	if batch := next(t, p, time.Hour); len(batch.Evictions) != 1 || batch.Lost == 0 {
		t.Errorf("the batch is %+v", batch)
	}
	p.Hurry()
	m.wantEvicted(t, next(t, p, time.Hour), nil)
}

func TestNextEndsWithItsContext(t *testing.T) {
	p := load(t, Limits{Resident: 1, Evicted: 1})
	ctx, cancel := context.WithCancel(t.Context())
	go cancel()
	if _, err := p.Next(ctx, time.Hour); !errors.Is(err, context.Canceled) {
		t.Errorf("the error is %v", err)
	}
}

func TestLegacyKeepsTheProbesAttached(t *testing.T) {
	first, m := load(t, Limits{Resident: 100, Evicted: 100}), mount(t)
	legacy, err := first.Bequeath()
	must(t, errors.Join(err, first.Watch(m.device)))
	for _, fd := range legacy.Descriptors {
		defer unix.Close(fd) // nothing was written
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err != nil || flags&unix.FD_CLOEXEC != 0 {
			t.Errorf("exec would close descriptor %d (%v)", fd, err)
		}
	}
	must(t, first.Close())
	for range 2 {
		m.pin(t)() // while nobody listens
		heir, err := Inherit(legacy)
		must(t, err)
		m.wantEvicted(t, next(t, heir, time.Millisecond), filePages)
		evict := m.pin(t)
		m.wantResident(t, heir, fileSize, filePages)
		evict()
		must(t, heir.Close())
	}

	for name, bad := range map[string]Legacy{
		"another build":       {Descriptors: legacy.Descriptors},
		"too few descriptors": {legacy.Object, legacy.Descriptors[:2]},
		"a closed descriptor": {legacy.Object, append([]int{legacy.Descriptors[0], -1}, legacy.Descriptors[2:]...)},
	} {
		if _, err := Inherit(bad); err == nil {
			t.Errorf("a legacy of %s is taken up", name)
		}
	}
}
