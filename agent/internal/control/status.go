package control

import (
	"net/netip"
	"reflect"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// ProbesAttached is the Probes of a Status whose probes work.
const ProbesAttached = "attached"

// Status is the state of an agent. Its counters start with the worker.
type Status struct {
	Name    pagemesh.NodeName `json:"name"`
	Version string            `json:"version"`
	// Time is the node's clock.
	Time time.Time `json:"time"`
	// PID is the worker's: the process that answers FUSE requests.
	PID           int `json:"pid"`
	SupervisorPID int `json:"supervisor_pid"`
	// Probes is "attached", or why they are not.
	Probes string `json:"probes"`
	// Members includes this node.
	Members []Member  `json:"members,omitzero"`
	Mounts  []Mount   `json:"mounts"`
	Waiting []Waiting `json:"waiting,omitempty"`
	Figures
	Latency Latency `json:"latency"`
	Runtime Runtime `json:"runtime"`
}

// Figures are the part of a Status that adds up over nodes.
type Figures struct {
	// ResidentBytes is in the page cache now, as the probes count.
	ResidentBytes uint64 `json:"resident_bytes"`
	Bytes         Bytes  `json:"bytes"`
	// Spared is Bytes.Spared.
	Spared    float64   `json:"spared"`
	Forwards  Forwards  `json:"forwards"`
	Discards  Discards  `json:"discards"`
	Directory Directory `json:"directory"`
	// Disk is absent without a disk tier.
	Disk     *Disk    `json:"disk,omitempty"`
	Metadata Metadata `json:"metadata"`
	// CallsInDoubt have failed with EIO because a worker died in them, since the mounts were made.
	CallsInDoubt uint64 `json:"calls_in_doubt"`
	Inodes       int    `json:"inodes"`
	OpenFiles    int    `json:"open_files"`
}

// Add adds another node's figures.
func (f *Figures) Add(g Figures) {
	addNumbers(reflect.ValueOf(f).Elem(), reflect.ValueOf(g))
	f.Spared = f.Bytes.Spared()
}

// addNumbers adds each whole number, however deep it lies, so that a new figure needs no line here.
func addNumbers(sum, more reflect.Value) {
	switch {
	case more.CanUint():
		sum.SetUint(sum.Uint() + more.Uint())
	case more.CanInt():
		sum.SetInt(sum.Int() + more.Int())
	case more.Kind() == reflect.Struct:
		for i := range more.NumField() {
			addNumbers(sum.Field(i), more.Field(i))
		}
	case more.Kind() == reflect.Pointer && !more.IsNil():
		fresh := reflect.New(more.Type().Elem()) // a copy of the Figures may share the old one
		if !sum.IsNil() {
			addNumbers(fresh.Elem(), sum.Elem())
		}
		addNumbers(fresh.Elem(), more.Elem())
		sum.Set(fresh)
	}
}

// MemberState is what gossip believes of a member.
type MemberState string

// Alive is the state of every member that is listed. Those that leave or fail drop out.
const Alive MemberState = "alive"

// Member is a node of the cluster.
type Member struct {
	Name  pagemesh.NodeName `json:"name"`
	State MemberState       `json:"state"`
	// Address is where it gossips.
	Address     netip.AddrPort `json:"address"`
	Coordinator bool           `json:"coordinator"`
	// Zone is the one that it was given, or its group in a large cluster.
	Zone pagemesh.Zone `json:"zone,omitempty"`
	// Avoided is why this node does not read from it now: silent, slow, stalled or corrupt.
	Avoided string `json:"avoided,omitempty"`
}

// Mount is a covered origin.
type Mount struct {
	Origin string          `json:"origin"`
	At     string          `json:"at"`
	Export pagemesh.Export `json:"export"`
	// Consistency is the mode of the mount point. Paths below it may have others.
	Consistency policy.Mode `json:"consistency"`
	// Unshared is why it is served without peers and disk, if it is.
	Unshared string `json:"unshared,omitempty"`
}

// Waiting is a mount that will be made when its origin is there.
type Waiting struct {
	Origin string `json:"origin"`
	At     string `json:"at"`
	Why    string `json:"why"`
}

// Bytes counts misses by their source, and what was sent to peers.
type Bytes struct {
	Origin uint64 `json:"origin"`
	Peer   uint64 `json:"peer"`
	Disk   uint64 `json:"disk"`
	Served uint64 `json:"served"`
}

// Spared returns the share of the misses, from 0 to 1, that the server did not have to send.
func (b Bytes) Spared() float64 {
	return float64(b.Peer+b.Disk) / float64(max(1, b.Peer+b.Disk+b.Origin))
}

// Disk is the state of a disk tier.
type Disk = disk.Stats

// Metadata counts the questions about names, attributes and rights under lease and immutable, by who answered.
type Metadata struct {
	Cached uint64 `json:"cached"`
	Peer   uint64 `json:"peer"`
	Origin uint64 `json:"origin"`
	// Bytes is what the answers take now.
	Bytes uint64 `json:"bytes"`
}

// Latency has the times of the calls that a miss makes.
type Latency struct {
	Coordinator meter.Latency `json:"coordinator"`
	Disk        meter.Latency `json:"disk"`
	Peer        meter.Latency `json:"peer"`
	Origin      meter.Latency `json:"origin"`
}

// Forwards counts those that this node has sent, and the ways in which they failed.
type Forwards struct {
	Total    uint64 `json:"total"`
	Wrong    uint64 `json:"wrong"`
	Timeouts uint64 `json:"timeouts"`
	Busy     uint64 `json:"busy"`
	Corrupt  uint64 `json:"corrupt"`
}

// Discards counts those that this node has sent.
type Discards struct {
	Batches uint64 `json:"batches"`
	Blocks  uint64 `json:"blocks"`
	// Lost counts the updates that the probes had no room for. Each loss is repaired.
	Lost uint64 `json:"lost"`
}

// Directory is this node's part of the directory.
type Directory struct {
	Blocks int `json:"blocks"`
}

// Runtime is what the worker holds.
type Runtime struct {
	Goroutines  int    `json:"goroutines"`
	Threads     int    `json:"threads"`
	Descriptors int    `json:"descriptors"`
	HeapBytes   uint64 `json:"heap_bytes"`
}
