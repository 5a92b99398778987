package worker

import (
	"context"
	"errors"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/link"
)

// A frozen supervisor holds up the calls that need it once, for pingEvery and supervisorPatience at most.
const (
	pingEvery          = time.Second
	supervisorPatience = 2 * time.Second
)

var errSilent = errors.New("the supervisor does not answer; see whether its process has been stopped")

// watchSupervisor keeps w.heard up to date until the link closes. A call's own time says nothing: a purge may wait for the server.
func (w *worker) watchSupervisor() {
	var silence context.CancelFunc
	listen := func() {
		var heard context.Context
		heard, silence = context.WithCancel(context.Background())
		w.heard.Store(&heard)
	}
	listen()
	go w.supervisor.Watch(pingEvery, supervisorPatience, func() {
		silence()
		w.log.Error("the supervisor does not answer; serving without it", "supervisor", w.supervisorPID, "cure", "kill -CONT it")
	}, func() {
		listen()
		w.log.Info("the wait for the supervisor is over")
	})
}

// askSupervisor fails with errSilent as soon as the supervisor is known not to answer. It may act on the message later.
func (w *worker) askSupervisor(ctx context.Context, m link.Message) (link.Message, error) {
	heard := *w.heard.Load()
	if heard.Err() != nil {
		return link.Message{}, errSilent
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(heard, func() { cancel(errSilent) })()
	return w.supervisor.Call(ctx, m)
}
