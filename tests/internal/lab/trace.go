package lab

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// Trace starts an execution trace of the worker, and returns once that runs or is over. wait returns the trace.
func (a *Agent) Trace(length time.Duration) (wait func() ([]byte, error), err error) {
	var (
		recording []byte
		failure   error
		done      = make(chan struct{})
	)
	go func() {
		defer close(done)
		recording, failure = a.control("profile", "trace", "-", "--time", length.String())
	}()
	wait = func() ([]byte, error) {
		<-done
		return recording, failure
	}
	return wait, poll.Until(func() error {
		select {
		case <-done:
			return nil
		default:
			return a.tracing()
		}
	})
}

// tracing looks for the goroutine that collects a trace. A profile is compressed, but has the functions' names as plain strings.
func (a *Agent) tracing() error {
	profile, err := a.control("profile", "goroutine", "-")
	if err != nil {
		return err
	}
	unpacked, err := gzip.NewReader(bytes.NewReader(profile))
	if err != nil {
		return err
	}
	text, err := io.ReadAll(unpacked)
	if err == nil && !bytes.Contains(text, []byte("runtime/trace.")) {
		err = errors.New("the trace has not begun")
	}
	return err
}
