package worker

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/profile"
)

// handler is a command's entry in the table, and the worker's half of its behaviour.
type handler struct {
	*command.Entry
	do func(*worker, context.Context, control.Request) (control.Reply, error)
}

var handlers = map[control.Command]handler{}

// handle gives a command the worker's half of its behaviour. uid is who asks, on whichever node. The table's checks have passed.
func handle[In, Out any](t command.Typed[In, Out], do func(w *worker, ctx context.Context, uid uint32, in In) (Out, error)) {
	handlers[control.Command(t.Name)] = handler{t.Entry, func(w *worker, ctx context.Context, r control.Request) (reply control.Reply, _ error) {
		var in In
		if err := json.Unmarshal(r.Input, &in); err != nil {
			return reply, fmt.Errorf("cannot read the input of %s: %w", t.Name, err)
		}
		out, err := do(w, ctx, r.UID, in)
		if err == nil {
			reply.Result, err = json.Marshal(out)
		}
		return reply, err
	}}
}

func init() {
	handle(command.Profile, func(_ *worker, ctx context.Context, _ uint32, in profile.Request) (*profile.Result, error) {
		return profile.Take(ctx, in)
	})
}

// handlerOf returns a handler without an Entry if the command is unknown, or lacks its field.
func handlerOf(r control.Request) handler {
	if e := releasedEntry(r); e != nil {
		return handler{e, (*worker).carryOutReleased}
	}
	return handlers[r.Command]
}

// releasedEntry returns the entry that rules a request which has fields of its own in the control protocol, or nil.
func releasedEntry(r control.Request) *command.Entry {
	switch c := r.Command; {
	case c == control.Tune && len(r.Choices) > 0:
		return command.TuneSet
	case c == control.Ping && r.Trial != nil && r.Trial.Load != 0:
		return command.PingLoad
	case c == control.Ping && r.Trial != nil:
		return command.Ping.Entry
	case c == control.Policy && r.Policy != nil:
		return cmp.Or(policyEntries[r.Policy.Action], command.PolicySet)
	case c == control.RunJob && r.Job != nil:
		return command.Job
	}
	return plainEntries[r.Command]
}

var (
	policyEntries = map[control.PolicyAction]*command.Entry{control.ShowPolicy: command.PolicyShow, control.UnsetPolicy: command.PolicyUnset, control.Refresh: command.Refresh}
	plainEntries  = map[control.Command]*command.Entry{
		control.ShowStatus: command.Status, control.ShowActivity: command.Top.Entry, control.Tune: command.Tune,
		control.Locate: command.Where, control.Survey: command.Survey,
		control.StoreOnDisk: command.Warm.Entry, control.DropFromDisk: command.Evict.Entry,
	}
)

func (w *worker) carryOutReleased(ctx context.Context, r control.Request) (reply control.Reply, err error) {
	switch r.Command {
	case control.ShowStatus:
		w.sendDiscards()
		reply.Status = w.status()
		reply.Status.Runtime.Descriptors = countDescriptors()
	case control.ShowActivity:
		reply.Status, reply.Activity = w.status(), w.activity(r.UID == 0)
	case control.Tune:
		reply.Settings, err = w.tune(r.Choices)
	case control.Ping:
		reply.Echo, err = w.ping(ctx, *r.Trial)
	case control.Policy:
		reply.Policy, err = w.policy(*r.Policy)
		if r.Policy.Action == control.Refresh {
			reply.Lost = w.mesh.Lost()
		}
	case control.Locate:
		reply.Found, err = w.locate(ctx, r.Opened, r.UID)
	case control.StoreOnDisk:
		reply.Lacking, err = w.storeOnDisk(ctx, r.Opened, r.UID)
	case control.DropFromDisk:
		err = w.dropFromDisk(ctx, r.Opened, r.UID)
	case control.Survey:
		for _, s := range r.Stripes[:min(len(r.Stripes), surveyStripes)] {
			reply.Surveys = append(reply.Surveys, w.mesh.Survey(s.File, s.Version, s.Stripe, s.Apart))
		}
	case control.RunJob:
		r.Job.RunDir = control.Path(w.config.Plan.RunDir)
		if len(w.disks) == 0 {
			r.Job.RunDir = nil
		}
		var answer link.Message
		answer, err = w.askSupervisor(ctx, link.Message{Job: r.Job})
		reply.Progress = answer.Progress
	}
	return reply, err
}
