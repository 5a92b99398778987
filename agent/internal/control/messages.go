package control

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/internal/settings"
	"github.com/pagemesh/pagemesh/internal/warm"
)

// Requests also travel between nodes. So add fields, but change the meaning of none.

// Command is what a request asks for. Those below have fields of their own in Request and Reply.
// Any other is the name of a command.Typed, and uses Input and Result. So a new command needs nothing here.
type Command string

// The worker's commands.
const (
	ShowStatus   Command = "status"
	ShowActivity Command = "activity"
	Tune         Command = "tune"
	Ping         Command = "ping"
	Locate       Command = "locate"
	// Survey is what Locate asks of the coordinators.
	Survey Command = "survey"
	// RunJob starts a job unless it runs, and reports on it. A job that nobody asks about is ended.
	RunJob Command = "job"
	// StoreOnDisk and DropFromDisk are the disk tier's part in a job, for the Opened stripes.
	StoreOnDisk  Command = "store"
	DropFromDisk Command = "drop"
	// Policy shows or changes a path's mode, or refreshes it.
	Policy Command = "policy"
)

// The supervisor's commands.
const (
	Restart     Command = "restart"
	AddMount    Command = "mount"
	RemoveMount Command = "unmount"
)

// MaxStripes is the most stripes in a request to Locate.
const MaxStripes = 1024

// Path need not be UTF-8, which JSON's strings must be.
type Path []byte

// Request is what a command sends.
type Request struct {
	Command Command `json:"command"`
	// Everywhere and Nodes have the request passed on to all members, or to the named ones.
	Everywhere bool                `json:"everywhere,omitempty"`
	Nodes      []pagemesh.NodeName `json:"nodes,omitempty"`
	// UID is who asks. The node that is asked first sets it, from the socket.
	UID   uint32          `json:"uid,omitempty"`
	Input json.RawMessage `json:"input,omitempty"`

	Choices settings.Choices `json:"choices,omitempty"`
	Trial   *Trial           `json:"trial,omitempty"`
	Opened  []OpenStripe     `json:"opened,omitempty"`
	Stripes []FileStripe     `json:"stripes,omitempty"`
	Job     *Job             `json:"job,omitempty"`
	Mount   *MountRequest    `json:"mount,omitempty"`
	Policy  *PolicyRequest   `json:"policy,omitempty"`
}

// Reply is what the agent answers.
type Reply struct {
	Error string `json:"error,omitempty"`
	// Nodes has the replies to a request that was passed on.
	Nodes  []NodeReply     `json:"nodes,omitempty"`
	Result json.RawMessage `json:"result,omitempty"`

	Status   *Status              `json:"status,omitempty"`
	Activity *Activity            `json:"activity,omitempty"`
	Settings []settings.Setting   `json:"settings,omitempty"`
	Echo     *Echo                `json:"echo,omitempty"`
	Surveys  []coordinator.Survey `json:"surveys,omitempty"`
	Found    []Whereabouts        `json:"found,omitempty"`
	Progress *warm.Progress       `json:"progress,omitempty"`
	Policy   *PolicyReply         `json:"policy,omitempty"`
	// Lost answers a Refresh: the nodes that this one has seen drop out without leaving.
	Lost []pagemesh.NodeName `json:"lost,omitempty"`
	// Lacking has the indexes of the stripes that StoreOnDisk could not find whole.
	Lacking []int `json:"lacking,omitempty"`
	// InUse says that programs are still inside a mount that has been removed.
	InUse bool `json:"in_use,omitempty"`
}

// NodeReply is one node's reply. Its Error also says if the node could not be asked.
type NodeReply struct {
	Name pagemesh.NodeName `json:"name"`
	// Asked and Answered are by the clock of the node that passed the request on.
	Asked    time.Time `json:"asked"`
	Answered time.Time `json:"answered"`
	Reply
}

// Activity is the traffic of the files and peers that were active last.
type Activity struct {
	// Files has paths for root, and for anyone else only numbers.
	Files map[string]meter.Traffic            `json:"files"`
	Peers map[pagemesh.NodeName]meter.Traffic `json:"peers"`
}

// Trial is a test of the way to a node.
type Trial struct {
	Node  pagemesh.NodeName `json:"node"`
	Pings int               `json:"pings"`
	// Load is how long to fetch data from it.
	Load time.Duration `json:"load,omitempty"`
}

// Check refuses a trial that is empty, or would take too long.
func (t Trial) Check() error {
	const maxPings, maxLoad = 100, 10 * time.Second
	if t.Pings < 1 || t.Pings > maxPings || t.Load < 0 || t.Load > maxLoad {
		return fmt.Errorf("a trial takes 1 to %d pings, and a load of at most %v", maxPings, maxLoad)
	}
	return nil
}

// Echo is the result of a Trial.
type Echo struct {
	Node pagemesh.NodeName `json:"node"`
	Sent int               `json:"sent"`
	// Seconds has the time of each ping that was answered.
	Seconds []float64 `json:"seconds"`
	// BytesPerSecond is 0 if it was not measured.
	BytesPerSecond float64 `json:"bytes_per_second"`
	// Lane is how pages come from the node: quic, tls or tcp.
	Lane string `json:"lane,omitempty"`
	// LaneNote says why, if that is not the lane that this node would choose. LaneCure is set if that is a fault.
	LaneNote string `json:"lane_note,omitempty"`
	LaneCure string `json:"lane_cure,omitempty"`
}

// OpenStripe is a stripe of a file that the caller has open, by the numbers that stat gives.
type OpenStripe = warm.OpenStripe

// Whereabouts are those of an OpenStripe: on this node, and on the others.
type Whereabouts struct {
	// Here is in the page cache, and OnDisk in the disk tier.
	Here   []pagemesh.Extent `json:"here,omitempty"`
	OnDisk []pagemesh.Extent `json:"on_disk,omitempty"`
	coordinator.Survey
}

// FileStripe is a stripe as the nodes name it.
type FileStripe struct {
	File    pagemesh.File    `json:"file"`
	Version pagemesh.Version `json:"version"`
	Stripe  pagemesh.Stripe  `json:"stripe"`
	// Apart is the node that asks, and is left out of the answer.
	Apart pagemesh.NodeName `json:"apart"`
}

// JobID is chosen by whoever starts a job, so that a request may arrive twice.
type JobID string

// Job is files to warm or evict. Without Paths it names one that has been started.
type Job struct {
	ID     JobID       `json:"id"`
	Action warm.Action `json:"action,omitempty"`
	Paths  []Path      `json:"paths,omitempty"`
	// Again says that the nodes have been asked before. One that has left since fails alone.
	Again bool `json:"again,omitempty"`
	As    User `json:"as,omitzero"`
	// RAMOnly leaves the disk tier out.
	RAMOnly bool `json:"ram_only,omitempty"`
	// RunDir is set by the node that runs the job, if it has a disk tier.
	RunDir Path `json:"run_dir,omitempty"`
}

// User is whom a job runs as.
type User struct {
	UID    int   `json:"uid"`
	GID    int   `json:"gid"`
	Groups []int `json:"groups,omitempty"`
}

// MountRequest has absolute paths without symlinks. To remove a mount, At is enough.
type MountRequest struct {
	Origin      Path            `json:"origin,omitempty"`
	At          Path            `json:"at"`
	Export      pagemesh.Export `json:"export,omitempty"`
	Consistency policy.Mode     `json:"consistency,omitzero"`
}
