package supervisor

import (
	"context"
	"errors"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/pagemesh/pagemesh/agent/internal/link"
)

// notify does nothing unless systemd has started the agent.
func (s *supervisor) notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		s.log.Warn("cannot notify systemd", "error", err)
	}
}

// watchdog returns the pace at which to call checkWorker, or 0 if systemd keeps no watch.
func watchdog() time.Duration {
	limit, _ := daemon.SdWatchdogEnabled(false) // 0 if it is set wrongly
	return limit / 4
}

// checkWorker replaces a worker that hangs. systemd would end the whole agent for
// that, so its watchdog is left to catch the supervisor's own hangs.
func (s *supervisor) checkWorker(patience time.Duration) {
	s.notify(daemon.SdNotifyWatchdog)
	go func(w *worker) {
		ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
		defer cancel()
		if _, err := w.link.Call(ctx, link.Message{Ping: true}); errors.Is(err, context.DeadlineExceeded) {
			s.log.Error("the worker does not answer, so it is killed", "after", 2*patience)
			_ = w.Kill() // fails if it is gone already
		}
	}(s.worker)
}
