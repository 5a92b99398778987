package supervisor

import (
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
)

// notify does nothing unless systemd has started the agent.
func (s *supervisor) notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		s.log.Warn("cannot notify systemd", "error", err)
	}
}

// watchdog returns the time after which systemd ends an agent that has not notified it, or 0 if it keeps no watch.
func watchdog() time.Duration {
	limit, _ := daemon.SdWatchdogEnabled(false) // 0 if it is set wrongly
	return limit
}
