package mesh

import "testing"

// Only a ping ends that state, and after a long partition gossip has dropped all who could be pinged.
func TestNodeThatIsCutOffKeepsProbing(t *testing.T) {
	withHealth(t, func(t *testing.T, h *health) {
		c := &connection{health: h}
		c.roster.Store(newRoster(nil))
		if c.probeOnce(t.Context()) {
			t.Error("a healthy node goes on probing")
		}
		h.inARow = cutOffAfter
		if !c.probeOnce(t.Context()) {
			t.Error("a node that is cut off has stopped probing")
		}
	})
}
