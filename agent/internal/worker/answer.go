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
	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/spelling"
	"github.com/pagemesh/pagemesh/transport"
)

const (
	// maxCalls bounds the nodes that one request asks at a time.
	maxCalls = 64
	// maxResult leaves a frame room for its own fields.
	maxResult = transport.MaxFrame - 1024
)

// answer takes the requests of the control socket.
func (w *worker) answer(client context.Context, r control.Request, uid uint32) (control.Reply, error) {
	r.UID = uid
	h, passOn := handlerOf(r), r.Everywhere || r.Nodes != nil
	switch {
	case h.Entry == nil:
		return control.Reply{}, fmt.Errorf("the running agent does not know the command %.80q; upgrade it with pagemesh restart", r.Command)
	case uid != 0 && h.Who != command.Anyone:
		return control.Reply{}, errors.New("only root may do that; run this with sudo")
	case passOn && !h.Remote:
		return control.Reply{}, fmt.Errorf("the command %.80q is for this node alone", r.Command)
	}
	ctx, cancel := context.WithCancel(w.member)
	defer cancel()
	if !h.Changes {
		defer context.AfterFunc(client, cancel)()
	}
	if uid != 0 && (passOn || h.AsksNodes) {
		unlock, err := w.users.Lock(ctx, uid)
		if err != nil {
			return control.Reply{}, err
		}
		defer unlock()
	}
	if passOn {
		return w.relay(ctx, r)
	}
	return h.do(w, ctx, r)
}

// relay passes a request on. It asks nobody if a name is unknown.
func (w *worker) relay(ctx context.Context, r control.Request) (control.Reply, error) {
	nodes, unknown := w.findNodes(r.Nodes)
	if len(unknown) > 0 && (r.Job == nil || !r.Job.Again) {
		return control.Reply{}, errors.New(unknown[0].Error)
	}
	var refresh catalog.Serial
	if r.Command == control.Policy {
		if err := w.byExport(r.Policy); err != nil {
			return control.Reply{}, err
		}
		if r.Policy.Action == control.Refresh {
			refresh = w.catalog.NextSerial()
			r.Policy.Serial = uint64(refresh)
		}
	}
	r = control.Request{Command: r.Command, UID: r.UID, Input: r.Input, Choices: r.Choices, Job: r.Job, Policy: r.Policy} // all that a node uses
	replies := make([]control.NodeReply, len(nodes))
	forEach(nodes, func(i int, node pagemesh.Node) {
		asked := time.Now()
		reply := w.send(ctx, node, r)
		replies[i] = control.NodeReply{Name: node.Name, Asked: asked, Answered: time.Now(), Reply: reply}
	})
	if refresh != 0 {
		replies = w.finishRefresh(refresh, replies)
	}
	return control.Reply{Nodes: append(replies, unknown...)}, nil
}

// forEach calls do for maxCalls nodes at a time, and returns when all are done.
func forEach(nodes []pagemesh.Node, do func(i int, node pagemesh.Node)) {
	var group errgroup.Group
	group.SetLimit(maxCalls)
	for i, node := range nodes {
		group.Go(func() error { do(i, node); return nil })
	}
	_ = group.Wait() // they have no errors
}

// findNodes returns all members if no names are given. For a name that is no member's it makes a reply.
func (w *worker) findNodes(names []pagemesh.NodeName) (nodes []pagemesh.Node, unknown []control.NodeReply) {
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
		} else if len(unknown) == 0 {
			cause += fmt.Sprintf("; the nearest is %q", spelling.Nearest(string(name), known))
		}
		unknown = append(unknown, control.NodeReply{Name: name, Reply: control.Reply{Error: cause}})
	}
	return nodes, unknown
}

// send has another node carry out a request. It puts its own failure into the reply.
func (w *worker) send(ctx context.Context, to pagemesh.Node, r control.Request) (reply control.Reply) {
	message, err := json.Marshal(r)
	if err == nil {
		message, err = w.mesh.Command(ctx, to, message)
	}
	if err == nil {
		err = json.Unmarshal(message, &reply)
	}
	if err != nil {
		return control.Reply{Error: err.Error()}
	}
	return reply
}

// answerNode answers another node's send. That node has checked who may, and is trusted because it holds the key.
func (w *worker) answerNode(ctx context.Context, message []byte) []byte {
	var (
		r     control.Request
		reply control.Reply
	)
	err := json.Unmarshal(message, &r)
	switch h := handlerOf(r); {
	case err != nil:
	case !w.ready.Load():
		err = errors.New("the node is starting")
	case h.Entry == nil || !h.Remote:
		err = fmt.Errorf("the node does not know the command %.80q; upgrade it", r.Command)
	default:
		reply, err = h.do(w, ctx, r)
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
