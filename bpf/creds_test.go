package bpf

import (
	"errors"
	"os"
	"reflect"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

func credReader(t testing.TB) *CredReader {
	t.Helper()
	if os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		t.Skip("needs root")
	}
	r, err := LoadCredReader()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func TestCredReader(t *testing.T) {
	r := credReader(t)
	for _, count := range []int{0, 1, 64, 65, MaxGroups, MaxGroups + 1} {
		want, groups := Creds{UID: 7, GID: 8}, []int{}
		for g := range count {
			want.Groups, groups = append(want.Groups, uint32(100+g)), append(groups, 100+g)
		}
		thread, done := make(chan int), make(chan struct{})
		go func() {
			runtime.LockOSThread() // it ends with the goroutine
			var caps [2]unix.CapUserData
			err := errors.Join(unix.Setgroups(groups), unix.Setfsgid(8), unix.Setfsuid(7), unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &caps[0]))
			want.Capabilities = uint64(caps[1].Effective)<<32 | uint64(caps[0].Effective)
			if err != nil {
				t.Error(err)
			}
			thread <- unix.Gettid()
			<-done
		}()
		got, err := r.Read(uint32(<-thread))
		close(done)
		if count > MaxGroups != (err != nil) || err == nil && !reflect.DeepEqual(got, want) {
			t.Errorf("with %d groups: %+v (%v)", count, got, err)
		}
	}
	for _, none := range []uint32{0, 1 << 30} {
		if got, err := r.Read(none); !errors.Is(err, unix.ESRCH) {
			t.Errorf("thread %d: %+v (%v)", none, got, err)
		}
	}
}

func BenchmarkCredReader(b *testing.B) {
	r := credReader(b)
	for b.Loop() {
		if _, err := r.Read(uint32(os.Getpid())); err != nil {
			b.Fatal(err)
		}
	}
}
