package exerciser

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// An Agent is a covered node's agent, in either lab.
type Agent interface {
	Status() (lab.Status, error)
}

// A Cluster kills its agents' workers in turn during runs, and sees where their bytes come from.
type Cluster struct {
	Agents []Agent
	// KillEvery must keep each agent below five deaths in 10 s, at which it gives up.
	KillEvery time.Duration
	// Kills counts those of all runs.
	Kills int

	lastKill           time.Time
	metPeers, metDisks bool
}

// Play runs the rounds. Whether a short one is served by a peer or a disk depends on timing,
// so further ones follow until both have happened. It fails if ten more do not bring that about.
func (c *Cluster) Play(rounds []Round, run func(Round) (passed bool)) error {
	passed := true
	for _, round := range rounds {
		passed = run(round) && passed
	}
	last := rounds[len(rounds)-1]
	for extra := range uint64(10) {
		if !passed || len(c.Agents) == 0 || c.metPeers && c.metDisks {
			return nil
		}
		passed = run(Round{Lease, last.Seed + 1 + extra, last.Operations})
	}
	if !c.metPeers || !c.metDisks {
		return errors.New("the run says nothing about peers, or about disks")
	}
	return nil
}

// sources are bytes of misses, by what filled them.
type sources struct{ origin, peer, disk int64 }

func (s *sources) add(sign int64, status lab.Status) {
	s.origin, s.peer, s.disk = s.origin+sign*status.Bytes.Origin, s.peer+sign*status.Bytes.Peer, s.disk+sign*status.Bytes.Disk
}

// survey adds the present workers' counts to the sources, and returns how many calls were ever in doubt.
func (c *Cluster) survey(from *sources, sign int64) (inDoubt int64, err error) {
	for _, agent := range c.Agents {
		status, err := agent.Status()
		if err != nil {
			return 0, err
		}
		from.add(sign, status)
		inDoubt += status.CallsInDoubt
	}
	return inDoubt, nil
}

// Run carries out a plan, and describes the run.
func (c *Cluster) Run(plan Plan) (summary string, err error) {
	var from sources
	doubtsBefore, err := c.survey(&from, -1)
	if err != nil {
		return "", err
	}
	plan.Kills = len(c.Agents) > 0
	start, killsBefore := time.Now(), c.Kills
	tally, err := plan.Run(func(t Tally) error {
		// The first calls fill the caches that a kill is to disturb.
		if !plan.Kills || t.Total() < min(plan.Operations/4, 2000) || time.Since(c.lastKill) < c.KillEvery {
			return nil
		}
		last, err := KillWorker(c.Agents[c.Kills%len(c.Agents)])
		from.add(1, last)
		c.Kills, c.lastKill = c.Kills+1, time.Now()
		return err
	})
	if err != nil {
		return "", err
	}
	took := time.Since(start)
	doubts, err := c.survey(&from, 1)
	summary = fmt.Sprintf("%s, seed %d, %.0f a second: %v; %d kills; kB from the origin %d, peers %d, disks %d",
		plan.Mode, plan.Seed, float64(tally.Total())/took.Seconds(), tally, c.Kills-killsBefore, from.origin/1000, from.peer/1000, from.disk/1000)
	c.metPeers, c.metDisks = c.metPeers || from.peer > 0, c.metDisks || from.disk > 0
	if err == nil && int64(tally.InDoubt) > doubts-doubtsBefore {
		err = fmt.Errorf("%d calls failed with EIO, but the agents counted %d in doubt", tally.InDoubt, doubts-doubtsBefore)
	}
	return summary, err
}

// KillWorker kills an agent's worker, and returns its last status once another answers.
func KillWorker(agent Agent) (last lab.Status, err error) {
	if last, err = agent.Status(); err != nil {
		return last, err
	}
	if err := syscall.Kill(last.PID, syscall.SIGKILL); err != nil {
		return last, err
	}
	return last, poll.Until(func() error {
		status, err := agent.Status()
		if err == nil && status.PID == last.PID {
			err = errors.New("the killed worker still answers")
		}
		return err
	})
}
