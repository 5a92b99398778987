package tests

import (
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

// diagnose runs doctor with a node's own flags, and returns each check that is not ok as "verdict: detail: cure".
func (c cluster) diagnose(n *lab.Node, flags ...string) map[string]string {
	c.t.Helper()
	j := c.start(n, c.pagemesh(append(append([]string{"doctor", "--json"}, n.Agent.Args()[1:]...), flags...)...))
	failed := j.Wait() != nil
	var findings []struct{ Check, Verdict, Detail, Cure string }
	must(c.t, json.NewDecoder(strings.NewReader(j.output())).Decode(&findings))
	faults := map[string]string{}
	for _, f := range findings {
		if f.Verdict != "ok" && f.Check != "updatedb" { // which is the machine's, not the lab's
			faults[f.Check] = fmt.Sprintf("%s: %s: %s", f.Verdict, f.Detail, f.Cure)
			must(c.t, is(f.Check+" has a cure", f.Cure != "", true))
		}
	}
	must(c.t, is("doctor fails", failed, strings.Contains(fmt.Sprint(faults), "failure:")))
	return faults
}

func TestDoctorWithoutAnAgent(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2})
	n := c.Nodes[0]
	healthy := c.diagnose(n)
	must(t, errors.Join(is(fmt.Sprint("faults among ", healthy), len(healthy), 1), says(healthy["agent"], "skipped")))

	must(t, says(c.diagnose(n, "--config", c.writeConfig(n, "metrics = '9475'"))["config"], "failure", "ADDR:PORT"))

	open := filepath.Join(c.Dir, "open")
	replace(t, open, readText(t, n.Agent.KeyFile), 0o644)
	must(t, errors.Join(n.Agent.Start(), n.SetMTU(1200)))
	faults := c.diagnose(n, "--run-dir", n.Dir+"/other", "--key-file", open, "--mount", c.Nodes[1].Dir+"/absent", "--config", open)
	must(t, errors.Join(
		says(faults["key"], "failure", "chmod"), says(faults["ports"], "7475", "--listen"), says(faults["MTU"], "1200", "ip link"),
		says(faults["origin"], "absent", "mount it first"), says(faults["config"], "line 1"),
	))

	must(t, n.Agent.Crash())
	must(t, says(c.diagnose(n)["origin"], "dead agent"))
	must(t, n.Agent.Start())
}

func TestDoctorInACluster(t *testing.T) {
	need(t, "nft", "tar")
	c := newCluster(t, 3)
	n, other := c.Nodes[0], c.Nodes[1]
	must(t, is("faults", fmt.Sprint(c.diagnose(n)), "map[]"))

	// Two names for one tree, on two nodes.
	for node, export := range map[*lab.Node]string{n: "server:/data", other: "10.0.0.1:/data"} {
		c.ask(node, "unmount", node.Agent.At)
		c.ask(node, "mount", node.Origin+",at="+node.Agent.At+",export="+export)
	}
	must(t, c.Nodes[2].Drop(network.Loss{With: lab.Hosts(n), Percent: 100, UDPOnly: true}))
	faults := c.diagnose(n)
	must(t, errors.Join(says(faults["exports"], "n2", "10.0.0.1:/data", "export="), says(faults["reachability"], "n3", "UDP")))

	key, bundle := strings.TrimSpace(readText(t, n.Agent.KeyFile)), filepath.Join(c.Dir, "bundle.tar.gz")
	c.diagnose(n, "--config", c.writeConfig(n, "# "+key), "--bundle", bundle)
	all, err := exec.Command("tar", "-xzOf", bundle).Output()
	must(t, errors.Join(err, says(string(all), "reachability", "read-ahead", "fuse.pagemesh", n.Agent.KeyFile)))
	must(t, is("the key is in the bundle", strings.Contains(string(all), key[:16]), false))
}
