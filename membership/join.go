package membership

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"
)

const (
	// joinsAtOnce bounds the nodes that one round tries.
	joinsAtOnce = 4
	// joinersAtOnce is about how many members of a large cluster try in a round,
	// so that a node which comes back is not met by all of them.
	joinersAtOnce = 32
	firstPause    = 100 * time.Millisecond
	longestPause  = 2 * time.Second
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
}

// keepJoining tries seeds and lost nodes that are not members. memberlist does
// not heal a partition unless someone joins again.
func (c *Cluster) keepJoining(ctx context.Context, seeds []Seed) {
	j := joiner{c, seeds, map[Seed]netip.AddrPort{}}
	var warned time.Time
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		err := j.round(ctx)
		if err != nil && ctx.Err() == nil && pause == longestPause && len(c.Members()) == 1 && time.Since(warned) > 10*time.Minute {
			warned = time.Now()
			c.log.Warn("no other node answers; serving alone and trying on", "error", err,
				"cure", "check that they run, that they have the same key, and that the gossip port is open for TCP and UDP")
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

func (j *joiner) round(ctx context.Context) error {
	present, missing := j.missing()
	if rand.IntN(len(present)) >= joinersAtOnce {
		return nil
	}
	rand.Shuffle(len(missing), func(a, b int) { missing[a], missing[b] = missing[b], missing[a] })

	var (
		tries sync.WaitGroup
		mu    sync.Mutex // guards last and j.seen
		last  error
	)
	for _, seed := range missing[:min(len(missing), joinsAtOnce)] {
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
