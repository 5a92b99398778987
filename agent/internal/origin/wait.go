package origin

import (
	"errors"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// wakeSignal ends a thread's wait in a system call.
const wakeSignal = unix.SIGUSR2

// letSignalInterrupt takes SA_RESTART off Go's handler of the signal, which does nothing else with it.
var letSignalInterrupt = sync.OnceValue(func() error {
	const restart, maskSize = 0x10000000, 8
	var action struct{ handler, flags, restorer, mask uint64 }
	signal.Notify(make(chan os.Signal, 1), wakeSignal) // in case it was inherited as ignored
	_, _, errno := unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(wakeSignal), 0, uintptr(unsafe.Pointer(&action)), maskSize, 0, 0)
	action.flags &^= restart
	if errno == 0 {
		_, _, errno = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(wakeSignal), uintptr(unsafe.Pointer(&action)), 0, maskSize, 0, 0)
	}
	if errno != 0 {
		return errno
	}
	return nil
})

// Wait makes a call that may block for as long as another program likes. It fails
// with EINTR if one of the channels is closed before the call has returned.
func (*Thread) Wait(signalled, done <-chan struct{}, call func() error) error {
	if err := letSignalInterrupt(); err != nil {
		return err
	}
	var (
		waker    sync.WaitGroup
		given    atomic.Bool
		returned = make(chan struct{})
		thread   = unix.Gettid()
	)
	// The thread must not go on to another call while a signal may still be sent.
	defer waker.Wait()
	defer close(returned)
	waker.Go(func() {
		select {
		case <-returned:
			return
		case <-signalled:
		case <-done:
		}
		given.Store(true)
		// A signal that comes just before the call does not end it.
		for pause := time.Millisecond; ; pause = min(2*pause, time.Second) {
			_ = unix.Tgkill(os.Getpid(), thread, wakeSignal) // the thread is there until this returns
			select {
			case <-returned:
				return
			case <-time.After(pause):
			}
		}
	})
	for {
		if err := call(); !errors.Is(err, unix.EINTR) || given.Load() {
			return err
		}
	}
}
