package membership

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// joinsAtOnce bounds the nodes that one round tries.
	joinsAtOnce = 4
	// joinersAtOnce is about how many members of a large cluster try in a round,
	// so that a node which comes back is not met by all of them.
	joinersAtOnce = 32
	firstPause    = 100 * time.Millisecond
	longestPause  = 2 * time.Second
	// A node that has always been alone takes a seed that accepts a stream, and is silent for
	// streamTimeout, for swamped. It then tries one at a time, up to longestBackOff apart.
	streamTimeout  = 5 * time.Second
	longestBackOff = 4 * time.Minute
	// Gossip carries about ten joins a second. A node that has heard of catchUpAfter
	// has probably missed others, and swaps lists with a member, catchUpEvery at most.
	catchUpAfter = 64
	catchUpEvery = 10 * time.Second
	// A lost node is tried for lostFor, and at most maxLost of them are kept.
	lostFor = 24 * time.Hour
	maxLost = 1024
)

// remember notes an address to try. The caller holds mu.
func (c *Cluster) remember(gossip netip.AddrPort) {
	if len(c.lost) >= maxLost {
		for addr := range c.lost {
			delete(c.lost, addr)
			break
		}
	}
	c.lost[gossip] = time.Now()
}

// Suggest names the gossip address of a node that may be a member.
func (c *Cluster) Suggest(gossip netip.AddrPort) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remember(gossip)
}

// joiner is the state of keepJoining.
type joiner struct {
	*Cluster
	seeds []Seed
	// seen maps each seed to the address that it last resolved to.
	seen map[Seed]netip.AddrPort
	// met says that this node has known another. backOff is 0 unless the seeds seem swamped.
	met     bool
	backOff time.Duration
	// caughtUp is when the last catch-up was, and knew the fewest members since its start.
	caughtUp time.Time
	knew     int
}

// keepJoining tries seeds and lost nodes that are not members. memberlist does
// not heal a partition unless someone joins again.
func (c *Cluster) keepJoining(ctx context.Context, seeds []Seed) {
	j := joiner{Cluster: c, seeds: seeds, seen: map[Seed]netip.AddrPort{}}
	var warned time.Time
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		started, unanswered := time.Now(), c.sockets.unanswered.Load()
		err := j.round(ctx)
		delay := pause + j.extraPause(time.Since(started), c.sockets.unanswered.Load() > unanswered)
		if member, due := j.catchUp(time.Now()); due {
			_, _ = j.list.Join([]string{member.Gossip().String()}) // gossip's own exchanges make up for a failure
		}
		if err != nil && ctx.Err() == nil && pause == longestPause && c.size() == 1 && time.Since(warned) > 10*time.Minute {
			warned = time.Now()
			c.log.Warn("no other node answers; serving alone and trying on", "error", err,
				"cure", "check that they run, that they have the same key, and that the gossip port is open for TCP and UDP")
		}
		if wait.For(ctx.Done(), delay) {
			return
		}
	}
}

func (c *Cluster) size() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.members)
}

// extraPause thins out the joins of thousands of nodes that start together. Else
// the seeds would spend all their time on those that have already given up.
//
// A dial that times out costs no pause: it was no work for the seed, which may
// just be down. Nor does it end a back-off, for a swamped seed drops dials too.
func (j *joiner) extraPause(round time.Duration, unanswered bool) time.Duration {
	j.met = j.met || j.size() > 1
	if j.met || round < streamTimeout {
		j.backOff = 0
		return 0
	}
	if !unanswered {
		return 0
	}
	j.backOff = min(max(2*j.backOff, streamTimeout), longestBackOff)
	return rand.N(j.backOff)
}

// catchUp picks a member to swap lists with, if the cluster is growing faster than gossip can tell.
func (j *joiner) catchUp(now time.Time) (Member, bool) {
	size := j.size()
	j.knew = min(j.knew, size)
	if size-j.knew < catchUpAfter || now.Sub(j.caughtUp) < catchUpEvery {
		return Member{}, false
	}
	members := j.Members()
	member := members[rand.IntN(len(members))]
	if member.Name == j.self.Name {
		return Member{}, false
	}
	j.knew, j.caughtUp = size, now
	return member, true
}

func (j *joiner) round(ctx context.Context) error {
	if rand.IntN(j.size()) >= joinersAtOnce {
		return nil
	}
	present, missing := j.missing()
	atOnce := joinsAtOnce
	if j.backOff > 0 {
		atOnce = 1
	}
	rand.Shuffle(len(missing), func(a, b int) { missing[a], missing[b] = missing[b], missing[a] })

	var (
		tries sync.WaitGroup
		mu    sync.Mutex // guards last and j.seen
		last  error
	)
	for _, seed := range missing[:min(len(missing), atOnce)] {
		tries.Go(func() {
			addr, err := j.try(ctx, seed, present)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				last = err
			}
			if addr.IsValid() && addr.Addr().String() != seed.Host {
				j.seen[seed] = addr
			}
		})
	}
	tries.Wait()
	return last
}

// try joins a seed, unless it turns out to be a member. It returns the seed's address.
func (j *joiner) try(ctx context.Context, seed Seed, present map[netip.AddrPort]bool) (addr netip.AddrPort, err error) {
	addrs, err := seed.resolve(ctx)
	for _, addr = range addrs {
		if present[addr] {
			return addr, nil
		}
		if addr.Port() == j.self.Gossip().Port() && addr.Addr().IsLoopback() && !j.self.Addr.Addr().IsLoopback() {
			return j.self.Gossip(), nil // Debian maps a host's own name to 127.0.1.1
		}
	}
	for _, addr = range addrs {
		if _, err = j.list.Join([]string{addr.String()}); err == nil {
			break
		}
	}
	return addr, err
}

// missing returns the members' addresses, and the seeds and lost nodes that are not among them.
func (j *joiner) missing() (present map[netip.AddrPort]bool, missing []Seed) {
	j.mu.Lock()
	defer j.mu.Unlock()
	present = make(map[netip.AddrPort]bool, len(j.members))
	for _, m := range j.members {
		present[m.Gossip()] = true
	}
	for _, seed := range j.seeds {
		addr, ok := j.seen[seed]
		if ip, err := netip.ParseAddr(seed.Host); !ok && err == nil {
			addr = netip.AddrPortFrom(ip, seed.Port)
		}
		if !present[addr] {
			missing = append(missing, seed)
		}
	}
	for addr, since := range j.lost {
		if present[addr] || time.Since(since) > lostFor {
			delete(j.lost, addr)
		} else {
			missing = append(missing, Seed{addr.Addr().String(), addr.Port()})
		}
	}
	return present, missing
}
