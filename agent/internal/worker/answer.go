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
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/profile"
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
var errands = []control.Command{control.ShowStatus, control.Tune, control.Survey, control.RunJob, control.Policy}

// local are the commands that call no other node.
var local = []control.Command{control.ShowStatus, control.ShowActivity, control.StoreOnDisk, control.DropFromDisk}

// needsRoot says which requests change something, load the network, or name files without proof of a right to them.
func needsRoot(r control.Request) bool {
	return len(r.Choices) > 0 || r.Job != nil || r.Profile != nil || r.Policy != nil && r.Policy.Action != control.ShowPolicy ||
		r.Command == control.Survey || r.Trial != nil && r.Trial.Load != 0
}

// answer takes the requests of the control socket.
func (w *worker) answer(client context.Context, r control.Request, uid uint32) (control.Reply, error) {
	if uid != 0 && needsRoot(r) {
		return control.Reply{}, errors.New("only root may do that; run this with sudo")
	}
	ctx, cancel := context.WithCancel(w.member)
	defer cancel()
	// A change that has begun is finished, so that it does not reach some nodes only.
	if !needsRoot(r) || r.Trial != nil || r.Profile != nil {
		defer context.AfterFunc(client, cancel)()
	}
	if uid != 0 && (!slices.Contains(local, r.Command) || r.Everywhere || r.Nodes != nil) {
		// Whatever makes calls to other nodes, each user gets one at a time.
		leave, err := w.guests.Enter(ctx, uid)
		if err != nil {
			return control.Reply{}, err
		}
		defer leave()
	}
	if r.Everywhere || r.Nodes != nil {
		return w.relay(ctx, r)
	}
	return w.carryOut(ctx, r, uid)
}

func (w *worker) carryOut(ctx context.Context, r control.Request, uid uint32) (reply control.Reply, err error) {
	switch {
	case r.Command == control.ShowStatus:
		w.sendDiscards()
		reply.Status = w.status()
		reply.Status.Runtime.Descriptors = countDescriptors()
	case r.Command == control.ShowActivity:
		reply.Status, reply.Activity = w.status(), w.activity(uid == 0)
	case r.Command == control.Tune:
		reply.Settings, err = w.tune(r.Choices)
	case r.Command == control.Ping && r.Trial != nil:
		reply.Echo, err = w.ping(ctx, *r.Trial)
	case r.Command == control.Policy && r.Policy != nil:
		reply.Policy, err = w.policy(*r.Policy)
	case r.Command == control.Profile && r.Profile != nil:
		reply.Profile, err = profile.Take(ctx, *r.Profile)
	case r.Command == control.Locate:
		reply.Found, err = w.locate(ctx, r.Opened, uid)
	case r.Command == control.StoreOnDisk:
		reply.Lacking, err = w.storeOnDisk(ctx, r.Opened, uid)
	case r.Command == control.DropFromDisk:
		err = w.dropFromDisk(ctx, r.Opened, uid)
	case r.Command == control.Survey:
		for _, s := range r.Stripes[:min(len(r.Stripes), surveyStripes)] {
			reply.Surveys = append(reply.Surveys, w.mesh.Survey(s.File, s.Version, s.Stripe, s.Apart))
		}
	case r.Command == control.RunJob && r.Job != nil:
		if r.Job.RunDir = nil; w.disk.Tier != nil {
			r.Job.RunDir = control.Path(w.config.Plan.RunDir)
		}
		var answer link.Message
		answer, err = w.askSupervisor(ctx, link.Message{Job: r.Job})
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
	nodes, strangers := w.findNodes(r.Nodes)
	if len(strangers) > 0 && (r.Job == nil || !r.Job.Again) {
		return control.Reply{}, errors.New(strangers[0].Error)
	}
	if r.Policy != nil {
		if err := w.byExport(r.Policy); err != nil {
			return control.Reply{}, err
		}
	}
	var refresh catalog.Serial
	if r.Command == control.Policy && r.Policy != nil && r.Policy.Action == control.Refresh {
		refresh = w.catalog.NextSerial()
		r.Policy.Serial = uint64(refresh)
	}
	// Only what an errand uses, and encoded once.
	message, err := json.Marshal(control.Request{Command: r.Command, Choices: r.Choices, Job: r.Job, Policy: r.Policy})
	if err != nil {
		return control.Reply{}, err
	}
	replies := make([]control.NodeReply, len(nodes))
	var group errgroup.Group
	group.SetLimit(maxErrands)
	for i, node := range nodes {
		group.Go(func() error {
			asked := time.Now()
			reply := w.send(ctx, node, message)
			replies[i] = control.NodeReply{Name: node.Name, Asked: asked, Answered: time.Now(), Reply: reply}
			return nil
		})
	}
	if err = group.Wait(); refresh != 0 {
		replies = w.finishRefresh(refresh, replies)
	}
	return control.Reply{Nodes: append(replies, strangers...)}, err
}

// findNodes returns all members if no names are given. For a name that is no member's it makes a reply.
func (w *worker) findNodes(names []pagemesh.NodeName) (nodes []pagemesh.Node, strangers []control.NodeReply) {
	members, known := map[pagemesh.NodeName]pagemesh.Node{}, []string{string(w.settings.Name)}
	for _, p := range w.mesh.Stats().Peers {
		members[p.Name], known, nodes = p.Node, append(known, string(p.Name)), append(nodes, p.Node)
	}
	if len(names) == 0 && len(nodes) > 0 {
		return nodes, nil
	} else if len(names) == 0 {
		names = append(names, w.settings.Name)
	}
	nodes = nil
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		if node, ok := members[name]; ok {
			nodes = append(nodes, node)
			continue
		}
		cause := fmt.Sprintf("%.128q is not a member of the cluster", name)
		if len(members) == 0 {
			cause = "this node is in no cluster; see its log"
		} else if len(strangers) == 0 {
			cause += fmt.Sprintf("; the nearest is %q", spelling.Nearest(string(name), known))
		}
		strangers = append(strangers, control.NodeReply{Name: name, Reply: control.Reply{Error: cause}})
	}
	return nodes, strangers
}

// send takes an encoded request. It puts its own failure into the reply.
func (w *worker) send(ctx context.Context, to pagemesh.Node, message []byte) (reply control.Reply) {
	result, err := w.mesh.Errand(ctx, to, message)
	if err == nil {
		err = json.Unmarshal(result, &reply)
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
