package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
	"github.com/pagemesh/pagemesh/tests/internal/user"
)

// defaultSettle is the agent's.
const defaultSettle = 2 * time.Second

// A site is a lab that belongs to a trial.
type site struct {
	*lab.Lab
	t *trial
	// unmounts take down what the row has mounted itself.
	unmounts []func() error
}

// A route gives the path by which a node reaches one of the export's files.
type route func(n *lab.Node, name string) string

var (
	plain route = (*lab.Node).Plain
	mesh  route = (*lab.Node).Mesh
)

// A file is one of the export's.
type file struct {
	name string
	content.Content
}

// newSite builds a lab, in which no agent runs yet.
func (t *trial) newSite(options lab.Options) (*site, error) {
	options.CacheAbsent = true
	l, err := lab.Start(options)
	if err != nil {
		return nil, err
	}
	s := &site{Lab: l, t: t}
	t.sites, t.result.Client = append(t.sites, s), l.Nodes[0].Client()
	// The lab knows agents by their binary, which must not be rebuilt under them.
	program, err := os.ReadFile(t.Binary)
	if err != nil {
		return nil, err
	}
	binary := filepath.Join(l.Dir, "pagemesh")
	if err := os.WriteFile(binary, program, 0o755); err != nil {
		return nil, err
	}
	return s, l.Configure(binary, t.AgentFlags...)
}

// newCluster builds a lab whose agents run with the flags, and have found each other.
func (t *trial) newCluster(options lab.Options, flags ...string) (*site, error) {
	s, err := t.newSite(options)
	if err != nil {
		return nil, err
	}
	return s, s.startAgents(s.Nodes, flags...)
}

// startAgents stops all agents, and starts those of the nodes afresh, with empty caches.
func (s *site) startAgents(nodes []*lab.Node, flags ...string) error {
	if err := s.StopAgents(); err != nil {
		return err
	}
	for _, n := range nodes {
		n.Agent.Flags = slices.Concat(flags, s.t.AgentFlags)
	}
	return lab.StartAgents(nodes)
}

func (s *site) close() (err error) {
	for _, unmount := range s.unmounts {
		err = errors.Join(err, unmount())
	}
	return errors.Join(err, s.StopAgents(), lab.Each(s.Nodes, func(n *lab.Node) error { return n.Agent.Trouble() }), s.Close())
}

// newFile names contents that no other file of the trial has.
func (t *trial) newFile(size int64) file {
	t.lastSeed++
	return file{fmt.Sprintf("file-%d", t.lastSeed), content.Content{Seed: t.lastSeed, Size: size}}
}

// put writes new files on the server, and returns once they may be shared.
func (s *site) put(count int, size int64) (files []file, err error) {
	for range count {
		files = append(files, s.t.newFile(size))
	}
	return files, s.putFiles(files)
}

// putFiles is put for files whose names and sizes the caller has chosen.
func (s *site) putFiles(files []file) error {
	for _, f := range files {
		if err := os.MkdirAll(filepath.Dir(s.Path(f.name)), 0o755); err != nil {
			return err
		}
		// Only its owner may ask which of a file's pages are cached.
		if err := errors.Join(s.Put(f.name, f.Content), os.Chown(s.Path(f.name), user.ID, user.ID)); err != nil {
			return err
		}
	}
	return s.Settle(files[len(files)-1].name, defaultSettle)
}

// read has the nodes read a file at once, and checks every byte.
func (s *site) read(f file, by route, nodes ...*lab.Node) (usage, error) {
	return s.watch(func() error {
		return eachAsUser(nodes, func(_ int, n *lab.Node) error { return f.Verify(by(n, f.name)) })
	})
}

// readOnce is read, after which the nodes drop the file's pages.
func (s *site) readOnce(f file, by route, nodes ...*lab.Node) (usage, error) {
	u, err := s.read(f, by, nodes...)
	if err != nil {
		return u, err
	}
	return u, evict(f, by, nodes...)
}

// unshaped does some preparation without the hosts' limit, which is rate.
func unshaped(rate network.Rate, hosts []*network.Host, prepare func() error) error {
	shape := func(rate network.Rate) (err error) {
		for _, h := range hosts {
			err = errors.Join(err, h.Shape(rate))
		}
		return err
	}
	const beyondTheCores = 25 * network.Gbit
	if err := shape(beyondTheCores); err != nil {
		return err
	}
	return errors.Join(prepare(), shape(rate))
}

// fill has a node read files through its agent, to become their holder. Its link and the server's must have the rates.
func (s *site) fill(holder *lab.Node, rate, serverRate network.Rate, files ...file) error {
	return unshaped(serverRate, []*network.Host{s.Server.Host}, func() error {
		return unshaped(rate, lab.Hosts(holder), func() error { return verifyAll(files, mesh, holder) })
	})
}

// verifyAll has a node read files, one after the other, as an ordinary user.
func verifyAll(files []file, by route, n *lab.Node) error {
	return user.Do(func() error {
		for _, f := range files {
			if err := f.Verify(by(n, f.name)); err != nil {
				return err
			}
		}
		return nil
	})
}

func evict(f file, by route, nodes ...*lab.Node) error {
	return lab.Each(nodes, func(n *lab.Node) error { return content.Evict(by(n, f.name)) })
}

// eachAsUser is lab.Each as an ordinary user. It also tells f the node's place in the list.
func eachAsUser(nodes []*lab.Node, f func(int, *lab.Node) error) error {
	return lab.Each(nodes, func(n *lab.Node) error {
		return user.Do(func() error { return f(slices.Index(nodes, n), n) })
	})
}
