package cover

import (
	"fmt"

	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// Own is a file that the agent needs in order to restart its worker.
type Own struct {
	What string `cbor:"1,keyasint"`
	Path string `cbor:"2,keyasint"`
	// Way is the symlinks that Path leads through, and then its end.
	Way []string `cbor:"3,keyasint"`
}

// MaxMounts is the most mounts of one agent.
const MaxMounts = 256

// Check refuses mounts through which the agent would wait for itself.
func Check(specs []Spec, own []Own) error {
	if len(specs) > MaxMounts {
		return fmt.Errorf("there are %d mounts; the limit is %d", len(specs), MaxMounts)
	}
	for i, spec := range specs {
		if spec.At != spec.Origin && (policy.Within(spec.At, spec.Origin) || policy.Within(spec.Origin, spec.At)) {
			return fmt.Errorf("the origin %q and its at=%q lie one within the other; cover it in place, or mount it elsewhere", spec.Origin, spec.At)
		}
		for _, other := range specs[:i] {
			if nested(spec, other) || nested(other, spec) {
				return fmt.Errorf("the mounts of %q and %q lie one within the other; cover only the outer one, which serves the mounts below it too", other.Origin, spec.Origin)
			}
		}
		for _, f := range own {
			for _, step := range f.Way {
				if policy.Within(step, spec.At) {
					return fmt.Errorf("the %s %q lies under %q, which the agent would cover; move it to a local disk", f.What, f.Path, spec.At)
				}
			}
		}
	}
	return nil
}

func nested(inner, outer Spec) bool {
	return policy.Within(inner.At, outer.At) || policy.Within(inner.At, outer.Origin) || policy.Within(inner.Origin, outer.At)
}
