package fusedev

import (
	"testing"
	"time"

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
	withWatcher(t, func(t *testing.T, c *Conn, k *kernel) {
		c.patience = 3 * watchEvery
		overdue := arrive(t, c, fuse.InHeader{Opcode: opSetLockWait, Unique: 6})
		time.Sleep(c.patience - watchEvery/2)
		later := arrive(t, c, fuse.InHeader{Opcode: opSetLockWait, Unique: 8})
		<-overdue.Done()
		k.wantReply(6, unix.ETIMEDOUT)
		if later.Err() != nil {
			t.Error("a call that has not waited long has failed too")
		}
	})
}
