// Package bpf follows the kernel's page cache with two eBPF probes, on the
// tracepoints that add and delete its pages. It tells which pages of the
// watched mounts are resident, and hands out their evictions in batches.
//
// What it reports is a hint. A page counts as resident before it has data, and
// a full map loses updates.
package bpf

import (
	"errors"
	"fmt"
	"math/bits"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
)

// Device is a mount's device number, as stat reports it.
type Device uint64

// kernel returns the number as the kernel's super block has it.
func (d Device) kernel() uint32 { return unix.Major(uint64(d))<<20 | unix.Minor(uint64(d)) }

func fromKernel(dev uint32) Device { return Device(unix.Mkdev(dev>>20, dev&(1<<20-1))) }

// Limits size the probes' maps. Entries take memory only while they are in use.
type Limits struct {
	// Resident is the most blocks whose pages are tracked.
	Resident uint32
	// Evicted is the most blocks that may wait for the next batch.
	Evicted uint32
}

// Probes are the attached probes. Next is for one goroutine; the other methods
// are safe for concurrent use.
type Probes struct {
	maps      probesMaps
	links     []link.Link
	bell      *ringbuf.Reader
	overflows uint64 // as of the last batch
}

// Load attaches the probes. They see nothing until Watch names a mount.
func Load(limits Limits) (*Probes, error) {
	spec, err := loadProbes()
	if err != nil {
		return nil, err
	}
	spec.Maps[probesMapResident].MaxEntries = limits.Resident
	spec.Maps[probesMapEvicted].MaxEntries = limits.Evicted
	var objects probesObjects
	if err := spec.LoadAndAssign(&objects, nil); err != nil {
		return nil, fmt.Errorf("load the probes: %w", err)
	}
	defer objects.probesPrograms.Close() // the links keep the programs

	p := &Probes{maps: objects.probesMaps}
	for _, program := range []*ebpf.Program{objects.OnDelete, objects.OnAdd} {
		l, err := link.AttachTracing(link.TracingOptions{Program: program})
		if err != nil {
			return nil, errors.Join(fmt.Errorf("attach the probes: %w", err), p.Close())
		}
		p.links = append(p.links, l)
	}
	return p.listen()
}

func (p *Probes) listen() (*Probes, error) {
	var err error
	if p.bell, err = ringbuf.NewReader(p.maps.Bell); err != nil {
		return nil, errors.Join(fmt.Errorf("listen to the probes: %w", err), p.Close())
	}
	if err := p.SetBatch(DefaultBatch); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// DefaultBatch is the number of evicted blocks that makes a batch due at once.
const DefaultBatch = 400

// SetBatch sets the number of evicted blocks that makes a batch due at once.
func (p *Probes) SetBatch(blocks uint32) error { return p.set(blocks, os.Getpagesize()) }

func (p *Probes) set(blocks uint32, kernelPage int) error {
	shift := bits.TrailingZeros(uint(kernelPage / pagemesh.PageSize))
	return p.maps.Settings.Put(uint32(0), probesSettings{Batch: blocks, PageShift: uint32(shift)})
}

// Close detaches the probes, unless a Legacy keeps them.
func (p *Probes) Close() error {
	var errs []error
	if p.bell != nil {
		errs = append(errs, p.bell.Close())
	}
	for _, l := range p.links {
		errs = append(errs, l.Close())
	}
	return errors.Join(append(errs, p.maps.Close())...)
}

// Watch starts to follow a FUSE mount. Watching it again changes nothing.
func (p *Probes) Watch(d Device) error {
	err := p.maps.Devices.Update(d.kernel(), int64(0), ebpf.UpdateNoExist)
	if errors.Is(err, ebpf.ErrKeyExist) {
		return nil
	}
	return err
}

// Unwatch stops following a mount.
func (p *Probes) Unwatch(d Device) error { return p.maps.Devices.Delete(d.kernel()) }

// ResidentBytes returns how much of a watched mount is in the page cache.
func (p *Probes) ResidentBytes(d Device) (uint64, error) {
	var pages int64
	err := p.maps.Devices.Lookup(d.kernel(), &pages)
	return uint64(max(0, pages)) * pagemesh.PageSize, err
}

// Resident returns the pages of a block that are in the page cache. The inode
// number is the one that the mount reports.
func (p *Probes) Resident(d Device, inode uint64, b pagemesh.Block) (pagemesh.Pages, error) {
	var pages uint64
	err := p.maps.Resident.Lookup(probesBlockKey{Inode: inode, Block: uint64(b), Device: d.kernel()}, &pages)
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return 0, nil
	}
	return pagemesh.Pages(pages), err
}
