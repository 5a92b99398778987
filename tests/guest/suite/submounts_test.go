//go:build guest

package suite_test

import (
	"errors"
	"os"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
	"github.com/pagemesh/pagemesh/tests/internal/submounts"
)

func TestMountsOnTheCoverStay(t *testing.T) {
	needAgents(t)
	for _, tree := range []submounts.Tree{submounts.Own, submounts.Tied} {
		t.Run(string(tree), func(t *testing.T) {
			if tree == submounts.Own {
				usual(t)
			} else {
				heavy(t, oldV42)
			}
			s := newScene(t, ownCluster(t, nfs()), "")
			node := s.cluster[0]
			s.cover(guestlab.Product, "--discards=false")
			made, err := submounts.Make(s.a(""), s.server(""), t.TempDir(), tree)
			t.Cleanup(func() { s.must(made.Remove(s.a(""))) })
			s.must(err)
			s.must(errors.Join(made.Check(s.a("")), node.Uncover()))
			s.must(errors.Join(made.Uncovered(node.Dir), made.Check(s.a(""))))
		})
	}
}

func TestNFSIsMountedAfterTheAgent(t *testing.T) {
	needAgents(t)
	usual(t)
	node, err := guestlab.NewNode(1)
	s := newScene(t, closeAfter(t, guestlab.Cluster{node}, err), "")
	s.place("file", secret, alice, 0o644)
	node.Export = "late"
	s.cover(guestlab.Product, "--discards=false")
	if mounts := s.status(node).Mounts; len(mounts) > 0 {
		t.Errorf("the empty mount point is covered: %v", mounts)
	}
	// With this it passes for a local directory, and the real mount buries the cover.
	s.must(os.WriteFile(node.Dir+"/stray", nil, 0o644))
	s.eventually(func() error {
		if len(s.status(node).Mounts) == 0 {
			return errors.New("not covered")
		}
		return nil
	})
	s.must(node.MountNFS(nfs()))
	s.eventually(func() error {
		if _, err := os.ReadFile(s.a("file")); err != nil || s.status(node).Bytes.Origin > 0 {
			return err
		}
		return errors.New("reads do not pass through the agent")
	})
	s.must(node.Uncover())
	s.expect(s.a("file"), secret)
}
