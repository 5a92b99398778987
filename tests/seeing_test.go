package tests

import (
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

// awkwardName would clear a terminal, and break a line.
const awkwardName = "a b,é\x1b[2J\n名"

func TestClusterStatusSumsAllNodes(t *testing.T) {
	c := newCluster(t, 3)
	f := c.put(8 * mb)
	c.read(f, c.Nodes[0])
	c.readFromPeers(f, c.Nodes[1:]...)

	sum := askJSON[struct {
		lab.Status
		Spared float64
		Nodes  []lab.Status
	}](c, c.Nodes[2], "status", "--cluster")
	must(t, errors.Join(
		is("nodes", len(sum.Nodes), 3),
		is("bytes from peers", sum.Bytes.Peer, c.total(c.Nodes, func(s lab.Status) int64 { return s.Bytes.Peer })),
		within("percent spared", int64(100*sum.Spared), 63, 67),
	))
	must(t, says(c.start(c.Nodes[0], asUser(c.command(c.Nodes[0], "status", "--cluster"), nobody)).succeed(t), "3 nodes", "n2", "spared"))

	thaw, err := c.Nodes[1].Agent.Freeze()
	must(t, err)
	c.fails(c.Nodes[0], c.command(c.Nodes[0], "status", "--cluster"), "1 of 3 nodes", "n2", "silent", "n3")
	must(t, thaw())
}

type whereabouts struct {
	Files, Bytes int64
	Here         int64 `json:"here_bytes"`
	OnPeers      int64 `json:"peer_bytes"`
	Anywhere     int64 `json:"cached_bytes"`
	Peers        []struct{ Name string }
	Map          string
}

func TestWhere(t *testing.T) {
	c := newCluster(t, 3)
	here, peer := c.Nodes[0], c.Nodes[1]
	const blocks = 128 // two stripes
	must(t, os.Mkdir(c.Path("tree"), 0o755))
	f, secret := file{"tree/" + awkwardName, newFile(blocks * block).Content}, file{"tree/secret", newFile(100).Content}
	must(t, errors.Join(c.Put(f.name, f.Content), c.Put(secret.name, secret.Content), os.Chmod(c.Path(secret.name), 0o600), c.Settle(secret.name, settle)))
	must(t, is("the map of a cold file", askJSON[whereabouts](c, here, "where", here.Mesh(f.name)).Map, strings.Repeat(".", 64)))

	// This node keeps the first quarter, and the peer the first half.
	for n, kept := range map[*lab.Node]int64{here: f.Size / 4, peer: f.Size / 2} {
		c.pin(f, n)(kept)
	}
	eventually(t, func() error {
		w := askJSON[whereabouts](c, here, "where", here.Mesh(f.name))
		return errors.Join(
			is("here", w.Here, f.Size/4), is("on peers", w.OnPeers, f.Size/2), is("anywhere", w.Anywhere, f.Size/2),
			is("the peer is named", len(w.Peers) == 1 && w.Peers[0].Name == peer.Name, true),
			is("the map", w.Map, strings.Repeat("#", 16)+strings.Repeat("o", 16)+strings.Repeat(".", 32)),
		)
	})
	must(t, says(c.ask(here, "where", here.Mesh(f.name)), `a b,é\x1b[2J\n名`, "25%", peer.Name))
	must(t, is("bytes in the tree", askJSON[whereabouts](c, here, "where", here.Mesh("tree")).Bytes, f.Size+secret.Size))
	c.fails(here, asUser(c.command(here, "where", here.Mesh("tree")), nobody), "1 file", "secret", "permission denied")
}

func TestTop(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2, Rate: 50 * network.Mbit})
	must(t, lab.StartAgents(c.Nodes))
	holder, reader := c.Nodes[0], c.Nodes[1]
	f := file{awkwardName, newFile(8 * mb).Content}
	must(t, errors.Join(c.Put(f.name, f.Content), c.Settle(f.name, settle)))
	c.read(f, holder)

	watch := []string{"top", "--interval", "100 ms"}
	frames, text := c.start(reader, c.command(reader, append(watch, "--json")...)), c.start(holder, c.command(holder, watch...))
	guest := c.start(reader, asUser(c.command(reader, watch...), nobody))
	eventually(t, func() error {
		return errors.Join(says(frames.output(), "\n"), says(text.output(), "MISSES"), says(guest.output(), "MISSES"))
	})
	c.readFromPeers(f, reader)

	type busy struct{ Name string }
	eventually(t, func() error {
		var (
			bytes, waited float64
			busiest       []busy
		)
		for decoder := json.NewDecoder(strings.NewReader(frames.output())); ; {
			var frame struct {
				Seconds float64
				Peer    struct {
					Bytes float64
					Mean  float64 `json:"mean_seconds"`
				}
				Files, Peers []busy
			}
			if decoder.Decode(&frame) != nil {
				break
			}
			bytes, waited, busiest = bytes+frame.Peer.Bytes*frame.Seconds, waited+frame.Peer.Mean, slices.Concat(busiest, frame.Files, frame.Peers)
		}
		return errors.Join(
			within("bytes from peers", int64(bytes), f.Size*19/20, f.Size*21/20), is("a latency is shown", waited > 0, true),
			is("the file is named", slices.Contains(busiest, busy{reader.Mesh(f.name)}), true),
			is("the peer is named", slices.Contains(busiest, busy{holder.Name}), true),
			says(text.output(), `a b,é\x1b[2J\n名`, reader.Name), says(guest.output(), "FILE"),
		)
	})
	must(t, errors.Join(is("a user sees the name", strings.Contains(guest.output(), "a b,"), false), is("an escape is printed", strings.Contains(text.output(), "\x1b"), false)))
	must(t, is("frames", strings.Count(c.ask(reader, append(watch, "--count", "2")...), "MISSES"), 2))
}

func TestPing(t *testing.T) {
	c := newCluster(t, 2)
	from, to := c.Nodes[0], c.Nodes[1]
	link := c.traffic(to.Host)
	echo := askJSON[struct {
		Seconds []float64
		Rate    float64 `json:"bytes_per_second"`
	}](c, from, "ping", to.Name, "--count", "3", "--load", "200ms")
	must(t, errors.Join(is("answers", len(echo.Seconds), 3), within("a fifth of the rate", int64(echo.Rate/5), 1, link().Sent)))

	must(t, says(c.start(from, asUser(c.command(from, "ping", to.Name), nobody)).succeed(t), "Latency"))
	c.fails(from, asUser(c.command(from, "ping", to.Name, "--load", "1s"), nobody), "root")
	c.fails(from, c.command(from, "ping", "m2"), "not a member", `"n2"`)
}
