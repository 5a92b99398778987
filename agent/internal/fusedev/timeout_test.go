package fusedev

import (
	"log/slog"
	"os"
	"testing"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// kernelLimit follows Documentation/admin-guide/sysctl/fs.rst.
func kernelLimit(t Timeouts, out fuse.InitOut) time.Duration {
	limit := t.Default
	if out.Flags64()&fuse.CAP_REQUEST_TIMEOUT != 0 && out.RequestTimeout != 0 {
		limit = time.Duration(out.RequestTimeout) * time.Second
	}
	if t.Max > 0 && (limit == 0 || limit > t.Max) {
		limit = t.Max
	}
	return limit
}

func TestInitAsksForTheLongestWait(t *testing.T) {
	for sysctls, want := range map[Timeouts]time.Duration{
		{}:                                     0,
		{Default: time.Minute}:                 65535 * time.Second,
		{Max: time.Hour}:                       time.Hour,
		{Default: time.Minute, Max: time.Hour}: time.Hour,
		{Default: time.Hour, Max: 2 * time.Minute}: 2 * time.Minute,
	} {
		var out fuse.InitOut
		sysctls.ask(&out)
		if got := kernelLimit(sysctls, out); got != want || sysctls.Limit() != want {
			t.Errorf("%+v: the kernel takes %v and we expect %v; want %v", sysctls, got, sysctls.Limit(), want)
		}
	}
}

func TestOverdueCallFailsAlone(t *testing.T) {
	kernel, device, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer kernel.Close()
	defer device.Close()
	c := &Conn{
		fd: int(device.Fd()), log: slog.New(slog.DiscardHandler), patience: 3 * watchEvery,
		calls: map[Unique]*Call{}, ended: make(chan struct{}), activity: make(chan struct{}, 1),
	}
	c.tasks.Go(c.watch)
	defer c.tasks.Wait()
	defer close(c.ended)
	s := new(slot)
	*s.header() = fuse.InHeader{Opcode: opSetLockWait, Unique: 6}
	call := c.register(s)

	var reply fuse.OutHeader
	_ = kernel.SetReadDeadline(time.Now().Add(time.Minute))
	if _, err := kernel.Read(unsafe.Slice((*byte)(unsafe.Pointer(&reply)), headerSize)); err != nil {
		t.Fatal(err)
	}
	if reply.Unique != 6 || reply.Status != -int32(unix.ETIMEDOUT) {
		t.Errorf("the reply is %+v", reply)
	}
	<-call.Done()
}
