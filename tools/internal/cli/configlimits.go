package cli

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/pagemesh/pagemesh/internal/hostlist"
)

const (
	maxConfigSize = 4 << 20
	// maxKeys has room for all the mounts and rules that there may be. Tables, and each part of a dotted key, count too.
	maxKeys = 8192
	// maxKey is well above the longest that is known, and maxValue is the longest path.
	maxKey, maxValue = 64, 4096
	// maxItems is for all lists together.
	maxItems     = hostlist.Max + maxKeys
	maxHostFiles = 16
)

// tally counts the parts of a config.
type tally struct {
	keys, items int
	// capitalized is the first key that has a capital.
	capitalized string
}

// checkLimits comes before the decoder, whose time grows with the square of the keys,
// and whose errors quote them whole. It leaves bad syntax to the decoder.
func (t *tally) checkLimits(text string) error {
	var p unstable.Parser
	for p.Reset([]byte(text)); p.NextExpression(); {
		if err := t.count(p.Expression(), false); err != nil {
			key := p.Expression().Key()
			key.Next()
			return fmt.Errorf("line %d: %w", 1+strings.Count(text[:key.Node().Raw.Offset], "\n"), err)
		}
	}
	return nil
}

// count is told whether the node is an item of a list, which may be a host list of any length.
func (t *tally) count(n *unstable.Node, item bool) error {
	if item {
		t.items++
	} else if n.Kind == unstable.Key {
		t.keys++
		if t.capitalized == "" && !bytes.Equal(n.Data, bytes.ToLower(n.Data)) {
			t.capitalized = string(n.Data)
		}
	}
	switch {
	case t.keys > maxKeys:
		return fmt.Errorf("there are more keys than the limit of %d", maxKeys)
	case t.items > maxItems:
		return fmt.Errorf("a list has more items than the limit of %d", hostlist.Max)
	case n.Kind == unstable.Key && len(n.Data) > maxKey:
		return fmt.Errorf("a key has %d bytes, and none that is known has more than %d", len(n.Data), maxKey)
	case len(n.Data) > maxValue && (!item || n.Kind != unstable.String):
		return fmt.Errorf("a value has %d bytes; the limit is %d", len(n.Data), maxValue)
	}
	for children := n.Children(); children.Next(); {
		if err := t.count(children.Node(), n.Kind == unstable.Array); err != nil {
			return err
		}
	}
	return nil
}
