package bpf

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Legacy keeps the probes attached, and their counts whole, across an exec.
// It is plain data.
type Legacy struct {
	// Object is the hash of the probes' code.
	Object [sha256.Size]byte
	// Descriptors are open and are not closed by exec.
	Descriptors []int
}

// mapsInOrder gives the order of a Legacy's descriptors. The links follow them.
func (p *Probes) mapsInOrder() []**ebpf.Map {
	m := &p.maps
	return []**ebpf.Map{&m.Bell, &m.Counters, &m.Devices, &m.Evicted, &m.Resident, &m.Settings, &m.Taken}
}

// Bequeath returns a Legacy of probes that came from Load. The caller owns its descriptors.
func (p *Probes) Bequeath() (Legacy, error) {
	type descriptor interface{ FD() int }
	var all []descriptor
	for _, m := range p.mapsInOrder() {
		all = append(all, *m)
	}
	for _, l := range p.links {
		d, ok := l.(descriptor)
		if !ok {
			return Legacy{}, fmt.Errorf("a link of type %T has no descriptor", l)
		}
		all = append(all, d)
	}
	legacy := Legacy{Object: sha256.Sum256(_ProbesBytes)}
	for _, d := range all {
		fd, err := unix.Dup(d.FD())
		if err != nil {
			for _, fd := range legacy.Descriptors {
				_ = unix.Close(fd)
			}
			return Legacy{}, fmt.Errorf("keep the probes: %w", err)
		}
		legacy.Descriptors = append(legacy.Descriptors, fd)
	}
	return legacy, nil
}

// Inherit takes up the probes of a Legacy, which stays valid. It fails if they
// are not the probes of this build.
func Inherit(legacy Legacy) (*Probes, error) {
	p := &Probes{}
	maps := p.mapsInOrder()
	if legacy.Object != sha256.Sum256(_ProbesBytes) || len(legacy.Descriptors) < len(maps) {
		return nil, errors.New("the attached probes are those of another build")
	}
	for i, m := range maps {
		fd, err := unix.FcntlInt(uintptr(legacy.Descriptors[i]), unix.F_DUPFD_CLOEXEC, 0)
		if err == nil {
			*m, err = ebpf.NewMapFromFD(fd)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("inherit the probes: %w", err), p.Close())
		}
	}
	return p.listen()
}
