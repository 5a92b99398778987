package agent

import (
	"context"
	"errors"
	"fmt"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/settings"
	"github.com/pagemesh/pagemesh/internal/warm"
)

// What a Client sends and gets. Status encodes as pagemesh status --json prints it.
type (
	Status      = control.Status
	Figures     = control.Figures
	Latency     = meter.Latency
	Traffic     = meter.Traffic
	Disk        = control.Disk
	Whereabouts = control.Whereabouts
	Activity    = control.Activity
	NodeReply   = control.NodeReply
	Trial       = control.Trial
	Echo        = control.Echo
	OpenStripe  = control.OpenStripe
	Job         = control.Job
	JobID       = control.JobID
	User        = control.User
	Path        = control.Path
)

// MaxStripes is the most stripes in one call of Locate.
const MaxStripes = control.MaxStripes

// Client talks to the agent of a run directory. While the worker is being replaced, calls wait.
type Client struct{ RunDir string }

func (c Client) ask(ctx context.Context, r control.Request) (control.Reply, error) {
	return control.AskWorker(ctx, c.RunDir, r)
}

func filled[T Status | Activity | Echo](part *T, err error) (*T, error) {
	if err == nil && part == nil {
		err = errors.New("the agent has sent an empty reply")
	}
	return part, err
}

// Status returns this node's state.
func (c Client) Status(ctx context.Context) (*Status, error) {
	reply, err := c.ask(ctx, control.Request{Command: control.ShowStatus})
	return filled(reply.Status, err)
}

// ClusterStatus returns each member's Status, without its Members, or else an Error.
func (c Client) ClusterStatus(ctx context.Context) ([]NodeReply, error) {
	reply, err := c.ask(ctx, control.Request{Command: control.ShowStatus, Everywhere: true})
	return reply.Nodes, err
}

// Activity returns the state, and the traffic of the files and peers that were active last.
func (c Client) Activity(ctx context.Context) (*Status, *Activity, error) {
	reply, err := c.ask(ctx, control.Request{Command: control.ShowActivity})
	_, err = filled(reply.Status, err)
	_, err = filled(reply.Activity, err)
	return reply.Status, reply.Activity, err
}

// Tune changes some settings, or none, and returns all. Changes last until Restart.
func (c Client) Tune(ctx context.Context, changes Choices) ([]Setting, error) {
	reply, err := c.tune(ctx, control.Request{Command: control.Tune, Choices: changes})
	return reply.Settings, err
}

// TuneCluster is Tune on each member.
func (c Client) TuneCluster(ctx context.Context, changes Choices) ([]NodeReply, error) {
	reply, err := c.tune(ctx, control.Request{Command: control.Tune, Choices: changes, Everywhere: true})
	return reply.Nodes, err
}

func (c Client) tune(ctx context.Context, r control.Request) (control.Reply, error) {
	if err := settings.CheckLive(r.Choices); err != nil {
		return control.Reply{}, &ConfigError{Err: err}
	}
	return c.ask(ctx, r)
}

// Ping tests the way to a member.
func (c Client) Ping(ctx context.Context, t Trial) (*Echo, error) {
	reply, err := c.ask(ctx, control.Request{Command: control.Ping, Trial: &t})
	return filled(reply.Echo, err)
}

// Send serves the pagemesh command, for the commands that have no method here. This node's own reply has no Name.
func (c Client) Send(ctx context.Context, r command.Request) ([]NodeReply, error) {
	reply, err := c.ask(ctx, control.Request{Command: control.Command(r.Name), Input: r.Input, Everywhere: r.Cluster, Nodes: r.Nodes})
	if err == nil && reply.Nodes == nil {
		return []NodeReply{{Reply: reply}}, nil
	}
	return reply.Nodes, err
}

// Locate says who holds each stripe. The caller must have the files open.
func (c Client) Locate(ctx context.Context, stripes []OpenStripe) ([]Whereabouts, error) {
	reply, err := c.ask(ctx, control.Request{Command: control.Locate, Opened: stripes})
	if err == nil && len(reply.Found) != len(stripes) {
		err = fmt.Errorf("the agent has answered for %d of %d stripes", len(reply.Found), len(stripes))
	}
	return reply.Found, err
}

// Disk returns the agent's disk tier, for a job in this process. It is nil if there is none, or no agent.
func (c Client) Disk(ctx context.Context) warm.Disk {
	if s, err := c.Status(ctx); err != nil || s.Disk == nil {
		return nil
	}
	return control.DiskOf(c.RunDir)
}

// RunJob starts a job on some members, and returns each one's Progress. Call it
// again, without Paths, until they are done: a job that nobody asks about ends.
func (c Client) RunJob(ctx context.Context, nodes []pagemesh.NodeName, job Job) ([]NodeReply, error) {
	reply, err := c.ask(ctx, control.Request{Command: control.RunJob, Nodes: nodes, Job: &job})
	return reply.Nodes, err
}

// Restart hands over to the binary and config that are on disk. It returns when the new worker serves.
func (c Client) Restart(ctx context.Context) error {
	_, err := control.Ask(ctx, c.RunDir, control.SupervisorSocket, control.Request{Command: control.Restart})
	return err
}

// Mount covers another origin, until Unmount or the agent's end.
func (c Client) Mount(ctx context.Context, m Mount) error {
	all, err := specs([]Mount{m})
	if err != nil {
		return &ConfigError{Err: err}
	}
	_, err = control.Ask(ctx, c.RunDir, control.SupervisorSocket, control.Request{
		Command: control.AddMount, Mount: &control.MountRequest{Origin: Path(all[0].Origin), At: Path(all[0].At), Export: m.Export, Consistency: m.Consistency},
	})
	return err
}

// Unmount uncovers an origin. It reports whether programs are still inside, which are served until they leave.
func (c Client) Unmount(ctx context.Context, at string) (inUse bool, err error) {
	if at, err = realPath(at); err != nil {
		return false, &ConfigError{Err: err}
	}
	reply, err := control.Ask(ctx, c.RunDir, control.SupervisorSocket, control.Request{Command: control.RemoveMount, Mount: &control.MountRequest{At: Path(at)}})
	return reply.InUse, err
}
