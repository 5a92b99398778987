package exerciser

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"
)

// ErrBrokenPromise is a result that the model does not allow.
var ErrBrokenPromise = errors.New("a promise is broken")

// A change replaced a range of a file's bytes, or its size, or both.
type change struct {
	node     *Node   // nil for the server itself
	through  *handle // whose close or fsync publishes it
	from, to int
	old      []byte // short where the range lay beyond the end
	oldSize  int
	shrinks  bool
	mapped   bool
	// published is zero while the change may still be in its node's memory.
	published time.Time
}

// A view is what one reader is owed: its node's changes, and all that were published before the horizon.
type view struct {
	node    *Node
	horizon time.Time
}

func (v view) owed(c *change) bool {
	return c.node == v.node || !c.published.IsZero() && c.published.Before(v.horizon)
}

// A model is a file's latest contents, and the changes that some reader may not have seen.
type model struct {
	data    []byte
	changes []*change // oldest first
}

func (m *model) resize(size int) {
	m.data = append(m.data[:min(size, len(m.data))], make([]byte, max(0, size-len(m.data)))...)
}

func (m *model) note(c change, from, to int) *change {
	size := len(m.data)
	c.from, c.to, c.oldSize, c.old = from, to, size, bytes.Clone(m.data[min(from, size):min(to, size)])
	m.changes = append(m.changes, &c)
	return &c
}

func (m *model) write(c change, offset int, data []byte) {
	m.note(c, offset, offset+len(data))
	m.resize(max(len(m.data), offset+len(data)))
	copy(m.data[offset:], data)
}

func (m *model) truncate(c change, size int) {
	c.shrinks = size < len(m.data)
	m.note(c, size, max(size, len(m.data)))
	m.resize(size)
}

// publish marks what was written through a handle, or on the server if that is nil.
func (m *model) publish(through *handle) {
	for _, c := range m.changes {
		if c.through == through && c.published.IsZero() {
			c.published = time.Now()
		}
	}
}

// forget drops the oldest changes, as far as they were published before every reader's horizon.
func (m *model) forget(horizon time.Time) {
	for len(m.changes) > 0 && !m.changes[0].published.IsZero() && m.changes[0].published.Before(horizon) {
		m.changes = m.changes[1:]
	}
}

// current tells whether a view is owed every change.
func (m *model) current(v view) bool {
	return !slices.ContainsFunc(m.changes, func(c *change) bool { return !v.owed(c) })
}

// sizes returns the least and the greatest size that a view may show.
func (m *model) sizes(v view) (least, most int) {
	least, most = len(m.data), len(m.data)
	for i, c := range m.changes {
		if !v.owed(c) {
			after := len(m.data)
			if i+1 < len(m.changes) {
				after = m.changes[i+1].oldSize
			}
			least, most = min(least, c.oldSize, after), max(most, c.oldSize, after)
		}
	}
	return least, most
}

func (m *model) checkSize(v view, size int) error {
	if least, most := m.sizes(v); size < least || size > most {
		return fmt.Errorf("%w: the size is %d, want %d to %d", ErrBrokenPromise, size, least, most)
	}
	return nil
}

// padsFrom returns the offset from which a view may show zeros in place of bytes
// beyond an end. A kernel pads pages where the file is shorter than it thinks,
// and where it writes past the end that it knows. NFS's also does as a file grows.
func (m *model) padsFrom(v view) int {
	least, most := m.sizes(v)
	first := slices.IndexFunc(m.changes, func(c *change) bool { return !v.owed(c) })
	if first >= 0 && (!v.node.Covered || slices.ContainsFunc(m.changes[first:], func(c *change) bool { return c.shrinks || c.node == v.node })) {
		return least
	}
	return most
}

// allowed returns the values that a view may show at an offset, the latest first.
func (m *model) allowed(v view, offset int, values []byte) []byte {
	if offset < len(m.data) {
		values = append(values, m.data[offset])
	}
	for _, c := range slices.Backward(m.changes) {
		if offset < c.from || offset >= c.to {
			continue
		}
		if v.owed(c) {
			break
		}
		if offset-c.from < len(c.old) {
			values = append(values, c.old[offset-c.from])
		}
	}
	return values
}

// checkRead checks what a read of so many bytes at an offset gave.
func (m *model) checkRead(v view, offset, asked int, got []byte) error {
	least, most := m.sizes(v)
	length := func(size int) int { return max(0, min(asked, size-offset)) }
	if len(got) < length(least) || len(got) > length(most) {
		return fmt.Errorf("%w: read %d bytes, want %d to %d", ErrBrokenPromise, len(got), length(least), length(most))
	}
	latest := m.data[min(offset, len(m.data)):min(offset+len(got), len(m.data))]
	if bytes.Equal(got, latest) {
		return nil
	}
	padsFrom, values := m.padsFrom(v), []byte(nil)
	for i, b := range got {
		if i < len(latest) && b == latest[i] || b == 0 && offset+i >= padsFrom {
			continue
		}
		values = m.allowed(v, offset+i, values[:0])
		if !slices.Contains(values, b) {
			return fmt.Errorf("%w: offset %d has %#02x, want one of [% #x]; from there it reads %.12x, and the latest is %.12x",
				ErrBrokenPromise, offset+i, b, values, got[i:], latest[min(i, len(latest)):])
		}
	}
	return nil
}
