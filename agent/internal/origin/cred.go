// Package origin makes calls on the origin as some user, on a bounded number of threads.
package origin

import (
	"encoding/binary"
	"slices"
	"sync/atomic"

	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// Cred is who a call is made as. It does not change.
type Cred struct {
	UID    uint32   `cbor:"1,keyasint,omitempty"`
	GID    uint32   `cbor:"2,keyasint,omitempty"`
	Groups []uint32 `cbor:"3,keyasint,omitempty"`
	// Capabilities matter only to origins on a local file system.
	Capabilities uint64 `cbor:"4,keyasint,omitempty"`
	// Actual is the thread's own user while the kernel acts for it as this one, and else nil. The origin never sees it.
	Actual *Cred `cbor:"-"`
}

// Root is the agent itself, which a server may well squash.
var Root = &Cred{Capabilities: ^uint64(0)}

// Equal reports whether the origin would treat both alike.
func (c *Cred) Equal(d *Cred) bool {
	return c == d || c.UID == d.UID && c.GID == d.GID && c.Capabilities == d.Capabilities && slices.Equal(c.Groups, d.Groups)
}

// Key returns a string that is equal for credentials that are Equal, and never empty.
func (c *Cred) Key() string {
	key := binary.AppendUvarint(make([]byte, 0, 64), c.Capabilities)
	for _, id := range [...]uint32{c.UID, c.GID} {
		key = binary.AppendUvarint(key, uint64(id))
	}
	for _, id := range c.Groups {
		key = binary.AppendUvarint(key, uint64(id))
	}
	return string(key)
}

// recent lets the many inodes and opens of one user share one Cred.
var recent [256]atomic.Pointer[Cred]

// Caller returns the credentials behind a request, which names a thread and its
// file system ids. They are read anew each time: groups belong to the process, and may change.
func Caller(thread task.ID, uid, gid uint32) (*Cred, error) {
	status, err := task.ReadStatus(thread)
	if err != nil {
		return nil, err
	}
	groups, capabilities, err := acting(thread, status, uid, gid)
	if err != nil {
		return nil, err
	}
	if status.Kernel() {
		status.UIDs = [4]uint32{uid, uid, uid, uid} // it is nobody but the user whom it acts for
	}
	c := Cred{UID: uid, GID: gid, Groups: groups}
	// Any user has all capabilities in a user namespace of their own, so only root's count.
	if uid == 0 {
		c.Capabilities = capabilities
	}
	if uid != status.UIDs[3] {
		c.Actual = &Cred{UID: status.UIDs[3], GID: status.GID, Groups: status.Groups}
		if c.Actual.UID == 0 {
			c.Actual.Capabilities = status.Capabilities
		}
		return new(c), nil
	}
	slot := &recent[(uid+gid+uint32(len(c.Groups)))%uint32(len(recent))]
	known := slot.Load()
	if known == nil || !known.Equal(&c) {
		known = new(c)
		slot.Store(known)
	}
	return known, nil
}
