// Package link is the talk between the supervisor and its worker.
//
// The worker may be of a later release than the supervisor, which a restart
// does not replace. So add fields, but change the meaning of none.
package link

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/bpf"
	"github.com/pagemesh/pagemesh/internal/settings"
	"github.com/pagemesh/pagemesh/internal/warm"
	"github.com/pagemesh/pagemesh/membership"
	"github.com/pagemesh/pagemesh/transport"
)

// The descriptors that a worker starts with. They last as long as its descriptor table.
const (
	// RendezvousFD is the socket on which each worker hands the supervisor a new link.
	RendezvousFD = 3
	// KeeperFD is the keeper's socket.
	KeeperFD = 4
)

// Plan is a config that has passed its checks.
type Plan struct {
	RunDir   string       `cbor:"1,keyasint"`
	Mounts   []cover.Spec `cbor:"2,keyasint"`
	LogLevel slog.Level   `cbor:"3,keyasint"`
	// Listen is the address that gossip binds.
	Listen netip.AddrPort `cbor:"4,keyasint"`
	// Settings are passed on unread, so that a later release can add to them.
	Settings cbor.RawMessage `cbor:"5,keyasint"`
	LogJSON  bool            `cbor:"6,keyasint,omitempty"`
	Own      []cover.Own     `cbor:"7,keyasint,omitempty"`
}

// Settings are the worker's part of a Plan.
type Settings struct {
	Name pagemesh.NodeName `cbor:"1,keyasint"`
	// Advertise is the IP by which other nodes reach this one.
	Advertise   netip.Addr        `cbor:"2,keyasint"`
	Keys        []pagemesh.Key    `cbor:"3,keyasint"`
	Seeds       []membership.Seed `cbor:"4,keyasint"`
	Coordinator bool              `cbor:"5,keyasint"`
	Discards    bool              `cbor:"6,keyasint"`
	Settle      time.Duration     `cbor:"7,keyasint"`
	Choices     settings.Choices  `cbor:"8,keyasint,omitempty"`
	// Metrics is the address to serve them on, or empty.
	Metrics   string         `cbor:"9,keyasint,omitempty"`
	Bulk      transport.Bulk `cbor:"10,keyasint,omitempty"`
	Interface string         `cbor:"11,keyasint,omitempty"`
	Zone      pagemesh.Zone  `cbor:"12,keyasint,omitempty"`
	// Disk is nil without a disk tier.
	Disk  *Disk         `cbor:"13,keyasint,omitempty"`
	Rules []policy.Rule `cbor:"14,keyasint,omitempty"`
	// Modes are those of the config's mounts, by mount point. They are no part of a Spec, so that a change needs no new mount.
	Modes map[string]policy.Mode `cbor:"15,keyasint,omitempty"`
	// Doubts are warnings about the config, for the log.
	Doubts []string `cbor:"16,keyasint,omitempty"`
}

// Disk describes the disk tier.
type Disk struct {
	// Dir is absolute, and has no symlinks.
	Dir string `cbor:"1,keyasint"`
	// Size is the most bytes that it takes, and Free the least that it leaves.
	Size int64 `cbor:"2,keyasint"`
	Free int64 `cbor:"3,keyasint"`
}

// MountID names a mount for as long as its supervisor runs.
type MountID uint32

// Message has one field set, or none if it is a reply that says only "done".
type Message struct {
	// From the supervisor, in this order. Attach may also come later.
	Configure *Configure `cbor:"1,keyasint,omitempty"`
	Attach    *Attach    `cbor:"2,keyasint,omitempty"`
	Serve     bool       `cbor:"3,keyasint,omitempty"`
	// HandOver makes the worker exit once no call is in doubt. It is answered only if it fails.
	HandOver bool `cbor:"4,keyasint,omitempty"`
	// Stop makes the worker leave the cluster, and exit when its mounts are gone.
	Stop bool `cbor:"5,keyasint,omitempty"`
	// Ping may come at any time, from either end.
	Ping bool `cbor:"11,keyasint,omitempty"`
	// Waiting replaces the list of the mounts that wait for their origins.
	Waiting *[]control.Waiting `cbor:"16,keyasint,omitempty"`

	// From the worker.
	Purge  *Purge  `cbor:"6,keyasint,omitempty"`
	Lookup *Lookup `cbor:"7,keyasint,omitempty"`
	// Ended says that a mount is gone.
	Ended MountID `cbor:"8,keyasint,omitempty"`
	// Known are some members' gossip addresses, for the next worker.
	Known []netip.AddrPort `cbor:"9,keyasint,omitempty"`
	// Probes is the reply to Configure, if the probes are attached.
	Probes *bpf.Legacy `cbor:"10,keyasint,omitempty"`
	Tuned  *Tuned      `cbor:"12,keyasint,omitempty"`
	// Job is answered with its Progress.
	Job      *control.Job   `cbor:"13,keyasint,omitempty"`
	Progress *warm.Progress `cbor:"14,keyasint,omitempty"`
	// Live is the []policy.Live for the next worker.
	Live cbor.RawMessage `cbor:"15,keyasint,omitempty"`
}

// Tuned are the settings that have been changed since the config was read.
type Tuned struct {
	Choices  settings.Choices `cbor:"1,keyasint"`
	LogLevel slog.Level       `cbor:"2,keyasint"`
}

// Configure comes with two descriptors: the run directory's lock, and the socket for status.
type Configure struct {
	Plan Plan `cbor:"1,keyasint"`
	// Table names the worker's descriptor table, which holds Probes unless that is nil.
	Table  uint32           `cbor:"2,keyasint"`
	Probes *bpf.Legacy      `cbor:"3,keyasint,omitempty"`
	Known  []netip.AddrPort `cbor:"4,keyasint,omitempty"`
	// Force says to serve even if the ports cannot be bound, and to keep trying them.
	Force bool             `cbor:"5,keyasint,omitempty"`
	Tuned settings.Choices `cbor:"6,keyasint,omitempty"`
	// Live is the last Message.Live.
	Live cbor.RawMessage `cbor:"7,keyasint,omitempty"`
	// Waiting is the last Message.Waiting.
	Waiting []control.Waiting `cbor:"8,keyasint,omitempty"`
	// Extends says that the supervisor's Purge includes fusedev.Extend.
	Extends bool `cbor:"20,keyasint,omitempty"`
}

// Attach comes with four descriptors: /dev/fuse, the origin's root, the ledger and the journal.
type Attach struct {
	ID    MountID     `cbor:"1,keyasint"`
	Mount cover.Mount `cbor:"2,keyasint"`
	// Again says that the export has led to another tree until now.
	Again bool `cbor:"3,keyasint,omitempty"`
}

// Purge asks for fusedev.Purge.
type Purge struct {
	Mount MountID      `cbor:"1,keyasint"`
	Span  fusedev.Span `cbor:"2,keyasint"`
}

// Lookup asks for a path to be looked up as a user. The path need not be UTF-8.
type Lookup struct {
	Path []byte       `cbor:"1,keyasint"`
	As   *origin.Cred `cbor:"2,keyasint"`
	// Read, unless 0, is how many of the file's bytes to read into the page cache.
	Read int64 `cbor:"3,keyasint,omitempty"`
}
