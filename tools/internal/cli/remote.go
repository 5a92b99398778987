package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/warm"
)

const (
	// batchBytes of paths fit a message between nodes, in base64.
	batchBytes = 128 << 10
	pollEvery  = 200 * time.Millisecond
	// nodePatience outlasts a worker's restart.
	nodePatience = 10 * time.Second
)

func (j job) runOnNodes(paths []string, draw func(warm.Progress)) (warm.Progress, error) {
	total := warm.Progress{Done: true}
	user, err := findUser(j.ctx, j.User)
	if err != nil {
		return total, misuse(err)
	}
	for len(paths) > 0 {
		batch := agent.Job{ID: agent.JobID(rand.Text()), Action: j.action, As: user, RAMOnly: j.RAMOnly}
		for room := batchBytes; len(paths) > 0 && room > 0; paths = paths[1:] {
			path := paths[0]
			if !strings.HasPrefix(path, "/") {
				dir, err := os.Getwd()
				if err != nil {
					return total, fmt.Errorf("cannot make %q absolute: %w", path, err)
				}
				path = dir + "/" + path // not cleaned: .. may follow a symlink
			}
			batch.Paths, room = append(batch.Paths, agent.Path(path)), room-len(path)-8
		}
		p, err := j.follow(batch, func(p warm.Progress) { draw(total.Plus(p)) })
		if err != nil {
			return total, err
		}
		total = total.Plus(p)
	}
	return total, nil
}

// part is one node's part in a job.
type part struct {
	warm.Progress
	heard   time.Time
	started bool
}

// follow returns when each node is done, or has failed to answer for too long.
func (j job) follow(batch agent.Job, draw func(warm.Progress)) (sum warm.Progress, err error) {
	parts := map[pagemesh.NodeName]*part{}
	for _, name := range j.nodes {
		parts[name] = &part{heard: time.Now()}
	}
	names := slices.Sorted(maps.Keys(parts))
	for first := true; !sum.Done; first = false {
		busy, request := []pagemesh.NodeName(nil), agent.Job{ID: batch.ID}
		for _, name := range names {
			if p := parts[name]; !p.Done {
				busy = append(busy, name)
				if !p.started {
					request = batch
				}
			}
		}
		if !first {
			request.Again = true
			time.Sleep(pollEvery)
		}
		ctx, cancel := context.WithTimeout(j.ctx, command.ClusterTimeout)
		replies, err := j.client.RunJob(ctx, busy, request)
		cancel()
		if err != nil {
			return sum, err
		}
		for _, reply := range replies {
			parts[reply.Name].update(reply)
		}
		sum = warm.Progress{Done: true}
		for _, name := range names {
			sum = sum.Plus(parts[name].Progress)
		}
		draw(sum)
	}
	return sum, nil
}

func (p *part) update(reply agent.NodeReply) {
	switch {
	case reply.Progress != nil:
		p.Progress, p.heard, p.started = *reply.Progress, time.Now(), true
		for i, cause := range p.Errors {
			p.Errors[i] = fmt.Sprintf("%s: %s", reply.Name, cause)
		}
	case time.Since(p.heard) > nodePatience:
		p.Fail(fmt.Sprintf("%s: %s", reply.Name, reply.Error))
		p.Done = true
	}
}

// findUser asks id, which knows the users of LDAP and the like. A static binary does not.
func findUser(ctx context.Context, name string) (agent.User, error) {
	if name == "" {
		return agent.User{}, nil
	}
	var ids [3][]int
	for i, option := range []string{"-u", "-g", "-G"} {
		output, err := exec.CommandContext(ctx, "id", option, "--", name).Output()
		for _, word := range strings.Fields(string(output)) {
			id, bad := strconv.Atoi(word)
			ids[i], err = append(ids[i], id), cmp.Or(bad, err)
		}
		if err != nil || len(ids[i]) == 0 {
			return agent.User{}, fmt.Errorf("--user: id does not know the user %q", name)
		}
	}
	return agent.User{UID: ids[0][0], GID: ids[1][0], Groups: ids[2]}, nil
}
