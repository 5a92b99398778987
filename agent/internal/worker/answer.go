package worker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/internal/spelling"
	"github.com/pagemesh/pagemesh/transport"
)

const (
	// maxErrands bounds the nodes that one request asks at a time.
	maxErrands = 64
	// maxResult leaves a frame room for its own fields.
	maxResult = transport.MaxFrame - 1024
)

// errands are the commands that one node takes from another. Whoever holds the key counts as root.
var errands = []control.Command{control.ShowStatus, control.Tune, control.Survey, control.RunJob}

// needsRoot says which requests change something, load the network, or name files without proof of a right to them.
func needsRoot(r control.Request) bool {
	return len(r.Choices) > 0 || r.Command == control.RunJob || r.Command == control.Survey || r.Trial != nil && r.Trial.Load != 0
}

// answer takes the requests of the control socket.
func (w *worker) answer(r control.Request, uid uint32) (control.Reply, error) {
	if uid != 0 && needsRoot(r) {
		return control.Reply{}, errors.New("only root may do that; run this with sudo")
	}
	if uid != 0 && r.Command != control.ShowActivity && (r.Command != control.ShowStatus || r.Everywhere || r.Nodes != nil) {
		// Whatever makes calls to other nodes, users get one at a time.
		w.guest.Lock()
		defer w.guest.Unlock()
	}
	if r.Everywhere || r.Nodes != nil {
		return w.relay(w.member, r)
	}
	return w.carryOut(w.member, r, uid)
}

func (w *worker) carryOut(ctx context.Context, r control.Request, uid uint32) (reply control.Reply, err error) {
	switch {
	case r.Command == control.ShowStatus:
		w.sendDiscards()
		reply.Status = w.status()
	case r.Command == control.ShowActivity:
		reply.Status, reply.Activity = w.status(), w.activity(uid == 0)
	case r.Command == control.Tune:
		reply.Settings, err = w.tune(r.Choices)
	case r.Command == control.Ping && r.Trial != nil:
		reply.Echo, err = w.ping(ctx, *r.Trial)
	case r.Command == control.Locate:
		reply.Found, err = w.locate(ctx, r.Opened, uid)
	case r.Command == control.Survey:
		for _, s := range r.Stripes[:min(len(r.Stripes), surveyStripes)] {
			reply.Surveys = append(reply.Surveys, w.mesh.Survey(s.File, s.Version, s.Stripe, s.Apart))
		}
	case r.Command == control.RunJob && r.Job != nil:
		var answer link.Message
		answer, err = w.supervisor.Call(ctx, link.Message{Job: r.Job})
		reply.Progress = answer.Progress
	default:
		err = fmt.Errorf("the running agent does not know the command %.80q; upgrade it with pagemesh restart", r.Command)
	}
	return reply, err
}

// relay passes a request on. It asks nobody if a name is unknown.
func (w *worker) relay(ctx context.Context, r control.Request) (control.Reply, error) {
	if !slices.Contains(errands, r.Command) {
		return control.Reply{}, fmt.Errorf("the command %.80q is for this node alone", r.Command)
	}
	nodes, err := w.findNodes(r.Nodes)
	if err != nil {
		return control.Reply{}, err
	}
	r.Everywhere, r.Nodes = false, nil
	replies := make([]control.NodeReply, len(nodes))
	var group errgroup.Group
	group.SetLimit(maxErrands)
	for i, node := range nodes {
		group.Go(func() error {
			asked := time.Now()
			reply := w.send(ctx, node, r)
			replies[i] = control.NodeReply{Name: node.Name, Asked: asked, Answered: time.Now(), Reply: reply}
			return nil
		})
	}
	err = group.Wait()
	return control.Reply{Nodes: replies}, err
}

// findNodes returns all members if no names are given.
func (w *worker) findNodes(names []pagemesh.NodeName) (nodes []pagemesh.Node, err error) {
	members, known := map[pagemesh.NodeName]pagemesh.Node{}, []string(nil)
	for _, p := range w.mesh.Stats().Peers {
		members[p.Name], known, nodes = p.Node, append(known, string(p.Name)), append(nodes, p.Node)
	}
	if len(nodes) == 0 {
		return nil, errors.New("this node is in no cluster; see its log")
	}
	if len(names) > 0 {
		nodes = nil
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		node, ok := members[name]
		if !ok {
			return nil, fmt.Errorf("%.128q is not a member of the cluster; the nearest is %q", name, spelling.Nearest(string(name), known))
		}
		nodes = append(nodes, node)
	}
	return nodes, nil
}

// send puts its own failure into the reply.
func (w *worker) send(ctx context.Context, to pagemesh.Node, r control.Request) (reply control.Reply) {
	message, err := json.Marshal(r)
	if err == nil {
		message, err = w.mesh.Errand(ctx, to, message)
	}
	if err == nil {
		err = json.Unmarshal(message, &reply)
	}
	if err != nil {
		return control.Reply{Error: err.Error()}
	}
	return reply
}

// errand answers another node's send.
func (w *worker) errand(ctx context.Context, message []byte) []byte {
	var (
		r     control.Request
		reply control.Reply
	)
	err := json.Unmarshal(message, &r)
	switch {
	case err != nil:
	case !w.ready.Load():
		err = errors.New("the node is starting")
	case !slices.Contains(errands, r.Command):
		err = fmt.Errorf("the node does not know the command %.80q; upgrade it", r.Command)
	default:
		reply, err = w.carryOut(ctx, r, 0)
	}
	if reply.Status != nil {
		reply.Status.Members = nil // those of a large cluster would not fit
	}
	if err != nil {
		reply = control.Reply{Error: err.Error()}
	}
	if result, err := json.Marshal(reply); err == nil && len(result) <= maxResult {
		return result
	}
	return []byte(`{"error":"the reply is too large to pass between nodes"}`)
}
