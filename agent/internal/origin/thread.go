package origin

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// Thread is a thread that is acting as a user.
type Thread struct {
	self *identity
	who  *Cred // nil after a change that failed half-way
}

// identity is what every thread has outside Gate.As.
type identity struct {
	cred *Cred
	caps [2]unix.CapUserData
}

var self = sync.OnceValue(func() *identity {
	id := &identity{cred: &Cred{UID: uint32(unix.Geteuid()), GID: uint32(unix.Getegid())}}
	groups, err := unix.Getgroups()
	if err = errors.Join(err, unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &id.caps[0])); err != nil {
		panic(fmt.Errorf("read the agent's credentials: %w", err))
	}
	for _, g := range groups {
		id.cred.Groups = append(id.cred.Groups, uint32(g))
	}
	id.cred.Capabilities = uint64(id.caps[1].Effective)<<32 | uint64(id.caps[0].Effective)
	return id
})

// Agent returns the credentials that every thread has anyway. A call with them costs no change.
func Agent() *Cred { return self().cred }

// Who returns the thread's credentials.
func (t *Thread) Who() *Cred { return t.who }

// become changes the thread's credentials. The raw calls affect this thread alone.
func (t *Thread) become(who *Cred) error {
	was := t.who
	if was != nil && was.Equal(who) {
		t.who = who
		return nil
	}
	t.who = nil
	if was != t.self.cred {
		if err := t.setCapabilities(t.self.cred.Capabilities); err != nil {
			return err
		}
	}
	if was == nil || !slices.Equal(was.Groups, who.Groups) {
		_, _, errno := unix.RawSyscall(unix.SYS_SETGROUPS, uintptr(len(who.Groups)), uintptr(unsafe.Pointer(unsafe.SliceData(who.Groups))), 0)
		if errno != 0 {
			return fmt.Errorf("setgroups: %w", errno)
		}
	}
	if err := errors.Join(setFileSystemID(unix.SYS_SETFSGID, who.GID), setFileSystemID(unix.SYS_SETFSUID, who.UID)); err != nil {
		return err
	}
	if who != t.self.cred {
		if err := t.setCapabilities(who.Capabilities); err != nil {
			return err
		}
	}
	t.who = who
	return nil
}

// setFileSystemID checks the result itself, because the call reports no failure.
func setFileSystemID(call uintptr, id uint32) error {
	_, _, _ = unix.RawSyscall(call, uintptr(id), 0, 0)
	if now, _, _ := unix.RawSyscall(call, uintptr(^uint32(0)), 0, 0); uint32(now) != id {
		return fmt.Errorf("take the id %d: %w", id, unix.EACCES)
	}
	return nil
}

func (t *Thread) setCapabilities(effective uint64) error {
	caps := t.self.caps
	caps[0].Effective &= uint32(effective)
	caps[1].Effective &= uint32(effective >> 32)
	return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &caps[0])
}

// WithUmask runs create under a umask. Masking the mode instead would be wrong below a default ACL.
func (*Thread) WithUmask(mask uint32, create func() error) error {
	// Threads share one umask until they ask for their own.
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	defer unix.Umask(unix.Umask(int(mask)))
	return create()
}

// As runs do as another user.
func (t *Thread) As(who *Cred, do func() error) error {
	caller := t.who
	err := t.become(who)
	if err == nil {
		err = do()
	}
	if err := t.become(caller); err != nil {
		// The thread would go on as the wrong user. Only a new worker is safe.
		panic(fmt.Errorf("take back a thread's credentials: %w", err))
	}
	return err
}

// SystemCall returns the call that another thread waits in, which only a tracer may see.
func (t *Thread) SystemCall(of task.ID) (call task.Call) {
	_ = t.As(Root, func() error { // else it is unknown
		call = task.CallOf(of)
		return nil
	})
	return call
}
