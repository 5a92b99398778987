package exerciser

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/child"
)

// lanes is how many calls are in flight.
const lanes = 4

// The calls are made in a process of their own. One that starts others, as a test
// does, lends them its open files for a moment, and NFS then hides those that are removed.
var role = child.NewRole("exerciser", exercise)

// A report is a line of that process's output.
type report struct {
	Tally   Tally
	Done    bool
	Failure string
}

// Run carries out a plan, as root. It calls progress several times a second, while the calls go on.
func (p Plan) Run(progress func(Tally) error) (tally Tally, err error) {
	cmd := role.Command(p)
	cmd.Stderr = os.Stderr
	output, err := cmd.StdoutPipe()
	if err != nil {
		return tally, err
	}
	if err := cmd.Start(); err != nil {
		return tally, err
	}
	// Only the latest report matters, and the calls must not wait for progress.
	latest := make(chan report, 1)
	go func() {
		for reports, r := json.NewDecoder(output), (report{}); !r.Done; latest <- r {
			r = report{}
			if err := reports.Decode(&r); err != nil {
				r = report{Done: true, Failure: "the exerciser has died: " + err.Error()}
			}
			select {
			case <-latest:
			default:
			}
		}
	}()
	r := <-latest
	for ; !r.Done; r = <-latest {
		if err = progress(r.Tally); err != nil {
			break
		}
	}
	if rest, ok := strings.CutPrefix(r.Failure, ErrBrokenPromise.Error()); ok {
		err = fmt.Errorf("%w%s", ErrBrokenPromise, rest)
	} else if r.Failure != "" {
		err = errors.New(r.Failure)
	}
	if err == nil {
		return r.Tally, cmd.Wait()
	}
	// A process whose call hangs may not end before its agent does.
	_ = cmd.Process.Kill()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = cmd.Wait() // reports the kill
	}()
	select {
	case <-ended:
	case <-time.After(10 * time.Second):
	}
	return r.Tally, fmt.Errorf("%s, seed %d, after %d operations: %w", p.Mode, p.Seed, r.Tally.Total(), err)
}

func exercise(plan Plan) error {
	syscall.Umask(0)
	var all []*lane
	for id := range lanes {
		l, err := newLane(&plan, id)
		if err != nil {
			return err
		}
		all = append(all, l)
	}
	results := make(chan error, lanes)
	for _, l := range all {
		go func() { results <- l.run((plan.Operations + lanes - 1) / lanes) }()
	}
	out, tick := json.NewEncoder(os.Stdout), time.Tick(200*time.Millisecond)
	for running := lanes; ; {
		var err error
		select {
		case err = <-results:
			running--
		case <-tick:
		}
		r := report{Tally: Tally{Calls: map[string]int{}}}
		for _, l := range all {
			err = errors.Join(err, l.addTo(&r.Tally))
		}
		r.Done = running == 0 || err != nil
		if err != nil {
			r.Failure = err.Error()
		}
		if err := out.Encode(r); err != nil || r.Done {
			return err
		}
	}
}
