package tests

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// checkShutOut checks that a node whose agent is about to start can neither join the members nor read from them.
func (c cluster) checkShutOut(outsider *lab.Node, members []*lab.Node) {
	c.t.Helper()
	f := c.put(8 * mb)
	c.read(f, members[0])
	knocks := c.traffic(outsider.Host)
	must(c.t, outsider.Agent.Start())
	eventually(c.t, func() error { return atLeast("bytes that the outsider sent", knocks().Sent, 500) })

	server := c.traffic(c.Server.Host)
	c.read(f, outsider)
	must(c.t, errors.Join(
		atLeast("bytes from the server", server().Sent, f.Size),
		is("members that the outsider sees", len(c.status(outsider).Alive()), 1),
		is("members that a member sees", len(c.status(members[0]).Alive()), len(members)),
	))
}

func TestAnotherKeyOpensNothing(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 3})
	must(t, lab.StartAgents(c.Nodes[:2]))
	c.Nodes[2].Agent.KeyFile = c.newKey()
	c.checkShutOut(c.Nodes[2], c.Nodes[:2])
}

func TestKeysRotateWithoutDowntime(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 3})
	members, laggard := c.Nodes[:2], c.Nodes[2]
	old, fresh := readText(t, laggard.Agent.KeyFile), readText(t, c.newKey())
	for _, n := range members {
		n.Agent.KeyFile = n.Dir + "/key"
		replace(t, n.Agent.KeyFile, old, 0o600)
	}
	must(t, lab.StartAgents(members))

	for _, keys := range []string{old + fresh, fresh + old, fresh} {
		for _, n := range members {
			replace(t, n.Agent.KeyFile, keys, 0o600)
			must(t, n.Agent.Restart())
			must(t, lab.AwaitCluster(members))
			c.awaitSharing(members[0], members[1])
			c.awaitSharing(members[1], members[0])
		}
	}
	c.checkShutOut(laggard, members)
}

func TestControlSocketObeysOnlyRoot(t *testing.T) {
	c := newCluster(t, 1)
	n := c.Nodes[0]
	secret := file{"private/secret-name", newFile(mb).Content}
	must(t, errors.Join(os.Mkdir(c.Path("private"), 0o700), c.Put(secret.name, secret.Content)))
	c.read(secret, n)
	open(t, n.Mesh(secret.name), os.O_RDONLY)
	worker := c.status(n).PID

	restart := c.start(n, asUser(c.pagemesh("restart", "--run-dir", n.Agent.RunDir), nobody))
	if restart.Wait() == nil {
		t.Error("a user restarted the agent")
	}
	must(t, errors.Join(is("missing from "+restart.output(), missingWord(restart.output(), []string{"root"}), ""), is("the worker", c.status(n).PID, worker)))

	status := c.start(n, asUser(c.pagemesh("status", "--json", "--run-dir", n.Agent.RunDir), nobody))
	_ = status.Wait() // whether users may ask at all is the agent's choice
	grep := c.start(n, asUser(exec.Command("grep", "-rsa", "--devices=skip", "secret-name", n.Agent.RunDir), nobody))
	_ = grep.Wait()
	if seen := status.output() + grep.output(); strings.Contains(seen, "secret-name") {
		t.Errorf("a user learned a hidden name: %.500q", seen)
	}
}
